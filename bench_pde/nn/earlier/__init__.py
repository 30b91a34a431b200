"""The networks that only the checkpoints of earlier releases need. They are not public."""
