"""The names of the nodes and their topics. All but /diagnostics are relative."""

PLANT_SIM = "plant_sim"
PLANT_BRIDGE = "plant_bridge"
CHANNEL = "dos_channel"
CONTROLLER = "ddmpc_controller"
BASELINE = "ddmpc_baseline"
"""The executable that runs a user's class. Its node takes the controller's name."""

JAMMER = "dos_jammer"
RECORDER = "ddmpc_recorder"
ROSBAG = "rosbag2_recorder"
PLAYER = "ddmpc_player"
COLLECTOR = "ddmpc_collector"
REPLAY_NAMESPACE = "ddmpc_replay"

MEASURED = "measured"
RECEIVED = "received"
COMMAND = "command"
DELIVERED = "delivered"
SETPOINT = "setpoint"
REFERENCE = "reference"

SAMPLE = "sample"
PLAN = "plan"
ATTACK = "attack"
PLANT_STATUS = "plant_status"
CONTROLLER_STATUS = "controller_status"
DIAGNOSTICS = "/diagnostics"
LOGGED = "logged/"
"""Begins the key under which a node gives, once, its first line in the log on a problem."""

LEARNED = "learned"
CHANGES = "changes"
READY = "ready"
PLANT_SETUP = "plant_setup"
CHANNEL_SETUP = "channel_setup"
CONTROLLER_SETUP = "controller_setup"

PACKETS = (MEASURED, RECEIVED, COMMAND, DELIVERED, PLAN, ATTACK, PLANT_STATUS, CONTROLLER_STATUS)
SETUPS = (PLANT_SETUP, CHANNEL_SETUP, CONTROLLER_SETUP)
