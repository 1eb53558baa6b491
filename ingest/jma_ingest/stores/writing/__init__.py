"""This package changes a store of any kind: it takes deliveries in, grows axes and prunes."""
