"""The ROS 2 host: one file a node, and what they share. Importing this needs no ROS."""
