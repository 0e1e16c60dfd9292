"""DIRECT: deterministic global search by dividing rectangles."""
