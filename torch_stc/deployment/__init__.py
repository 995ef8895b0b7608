"""Out of Python: ``c`` exports a controller as C99, and ``mqtt`` serves one. They share nothing."""
