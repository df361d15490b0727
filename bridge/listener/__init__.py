"""The way in: the port, both versions of HTTP, bodies, and the handler of the notifUri."""
