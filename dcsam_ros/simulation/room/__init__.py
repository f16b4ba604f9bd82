"""A room of objects with sizes, and a camera that is carried or driven through it."""
