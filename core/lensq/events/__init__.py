"""Events: their rules, their wire forms, and the batch that carries them to the store."""
