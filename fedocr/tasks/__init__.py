"""What a round can train. Each task has a `device` half, and a `server` half that may use Keras."""
