"""Starting and stopping: broker, coordinator, host supervisors and the messages between them."""
