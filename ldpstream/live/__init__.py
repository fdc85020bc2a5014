"""Following a folder or a topic, and writing windows as they close. Nothing here needs Beam."""
