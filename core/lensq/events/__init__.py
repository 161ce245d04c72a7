"""What an event is: its rules, its types and times, and the batch that carries events to the store."""
