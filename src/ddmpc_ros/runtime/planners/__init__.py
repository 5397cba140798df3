"""What lets Nav2 and MoveIt steer the loop. Only the modules `*_node` import ROS."""
