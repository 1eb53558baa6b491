"""This package has the work behind the commands with which an operator looks after the stores."""
