"""Who owns which partition, and how to ask another instance of the group."""
