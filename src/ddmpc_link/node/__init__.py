"""The rclpy side of every node. Nothing outside `node` modules imports rclpy."""
