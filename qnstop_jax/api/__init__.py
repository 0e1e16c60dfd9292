"""The entry points. Each checks its arguments, builds a request and runs it."""
