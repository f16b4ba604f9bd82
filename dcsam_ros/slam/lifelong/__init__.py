"""What a map needs to last: objects that go, and a size that the days do not add to."""
