"""The operations do the work behind the commands with which an operator looks after the stores."""
