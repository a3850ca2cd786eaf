"""How a frame looks, and when that changes. Stored states hold these measures, so keep their arithmetic."""
