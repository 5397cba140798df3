<?xml version="1.0" encoding="UTF-8"?>
<!-- For `ros2 security generate_artifacts`; see docs/security.md. What is not allowed is denied. -->
<!DOCTYPE policy [
  <!-- The namespace of the loop. A name with no leading slash is relative to it. -->
  <!ENTITY namespace "/">

  <!-- The name of the rig's driver node. -->
  <!ENTITY rig "pendulum">
  <!-- The topics that the bridge reads: plant.read or state_topic, and any pilot or disturbance. -->
  <!ENTITY from_rig "<topic>joint_states</topic>">
  <!-- The topics that the bridge writes: plant.write or command_topic, and any constant. -->
  <!ENTITY to_rig "<topic>forward_command_controller/commands</topic>">

  <!-- What rclpy makes for every node. -->
  <!ENTITY any_node '
    <topics publish="ALLOW">
      <topic>/parameter_events</topic>
      <topic>/rosout</topic>
    </topics>
    <services reply="ALLOW">
      <service>~/describe_parameters</service>
      <service>~/get_parameter_types</service>
      <service>~/get_parameters</service>
      <service>~/list_parameters</service>
      <service>~/set_parameters</service>
      <service>~/set_parameters_atomically</service>
      <service>~/get_type_description</service>
    </services>
  '>
  <!-- For nodes that are not ours. rclcpp hears parameter events in every node, and any node with
       use_sim_time hears the clock. -->
  <!ENTITY other_node '
    &any_node;
    <topics subscribe="ALLOW">
      <topic>/clock</topic>
      <topic>/parameter_events</topic>
    </topics>
  '>
  <!ENTITY node '
    &any_node;
    <topics publish="ALLOW">
      <topic>/diagnostics</topic>
      <topic>ready</topic>
    </topics>
    <topics subscribe="ALLOW">
      <topic>/clock</topic>
    </topics>
  '>
  <!ENTITY plant '
    <topics publish="ALLOW">
      <topic>measured</topic>
      <topic>plant_setup</topic>
      <topic>plant_status</topic>
      <topic>sample</topic>
    </topics>
    <topics subscribe="ALLOW">
      <topic>command</topic>
      <topic>delivered</topic>
      <topic>ready</topic>
    </topics>
    <services reply="ALLOW">
      <service>reset</service>
      <service>stop</service>
    </services>
  '>
]>
<policy version="0.2.0">
  <enclaves>
    <enclave path="/ddmpc/plant_sim">
      <profiles>
        <profile ns="&namespace;" node="plant_sim">
          &node; &plant;
        </profile>
      </profiles>
    </enclave>
    <enclave path="/ddmpc/plant_bridge">
      <profiles>
        <profile ns="&namespace;" node="plant_bridge">
          &node; &plant;
          <topics subscribe="ALLOW">&from_rig;</topics>
          <topics publish="ALLOW">&to_rig;<topic>frame</topic></topics>
        </profile>
      </profiles>
    </enclave>
    <enclave path="/ddmpc/rig">
      <profiles>
        <!-- Add whatever else the driver uses, such as /tf. A simulator publishes /clock. -->
        <profile ns="&namespace;" node="&rig;">
          &other_node;
          <topics publish="ALLOW">&from_rig;</topics>
          <topics subscribe="ALLOW">&to_rig;</topics>
        </profile>
      </profiles>
    </enclave>
    <enclave path="/ddmpc/dos_channel">
      <profiles>
        <profile ns="&namespace;" node="dos_channel">
          &node;
          <topics publish="ALLOW">
            <topic>attack</topic>
            <topic>channel_setup</topic>
            <topic>delivered</topic>
            <topic>received</topic>
          </topics>
          <topics subscribe="ALLOW">
            <topic>command</topic>
            <topic>measured</topic>
          </topics>
          <services reply="ALLOW">
            <service>jam</service>
          </services>
        </profile>
      </profiles>
    </enclave>
    <enclave path="/ddmpc/ddmpc_controller">
      <profiles>
        <profile ns="&namespace;" node="ddmpc_controller">
          &node;
          <topics publish="ALLOW">
            <topic>changes</topic>
            <topic>command</topic>
            <topic>controller_setup</topic>
            <topic>controller_status</topic>
            <topic>learned</topic>
            <topic>plan</topic>
            <topic>plan_path</topic>
            <topic>reference_path</topic>
            <topic>~/transition_event</topic>
          </topics>
          <actions execute="ALLOW">
            <action>~/follow_joint_trajectory</action>
          </actions>
          <topics subscribe="ALLOW">
            <topic>/tf</topic>
            <topic>/tf_static</topic>
            <topic>frame</topic>
            <topic>measured</topic>
            <topic>path</topic>
            <topic>received</topic>
            <topic>reference</topic>
            <topic>setpoint</topic>
          </topics>
          <services reply="ALLOW">
            <service>~/change_state</service>
            <service>~/get_available_states</service>
            <service>~/get_available_transitions</service>
            <service>~/get_state</service>
            <service>~/get_transition_graph</service>
          </services>
        </profile>
        <profile ns="&namespace;" node="ddmpc_collector">
          &node;
          <topics publish="ALLOW">
            <topic>command</topic>
          </topics>
          <topics subscribe="ALLOW">
            <topic>measured</topic>
          </topics>
        </profile>
      </profiles>
    </enclave>
    <enclave path="/ddmpc/ddmpc_recorder">
      <profiles>
        <profile ns="&namespace;" node="ddmpc_recorder">
          &node;
          <topics subscribe="ALLOW">
            <topic>/diagnostics</topic>
            <topic>attack</topic>
            <topic>changes</topic>
            <topic>channel_setup</topic>
            <topic>command</topic>
            <topic>controller_setup</topic>
            <topic>controller_status</topic>
            <topic>delivered</topic>
            <topic>learned</topic>
            <topic>measured</topic>
            <topic>plan</topic>
            <topic>plant_setup</topic>
            <topic>plant_status</topic>
            <topic>received</topic>
            <topic>reference</topic>
            <topic>sample</topic>
            <topic>setpoint</topic>
          </topics>
        </profile>
      </profiles>
    </enclave>
    <enclave path="/ddmpc/operator">
      <profiles>
        <profile ns="&namespace;" node="_operator">
          &other_node;
          <topics publish="ALLOW">
            <topic>path</topic>
            <topic>reference</topic>
            <topic>setpoint</topic>
          </topics>
          <actions call="ALLOW">
            <action>ddmpc_controller/follow_joint_trajectory</action>
          </actions>
          <topics subscribe="ALLOW">
            <topic>*</topic>
            <topic>/diagnostics</topic>
            <topic>/rosout</topic>
          </topics>
          <services request="ALLOW">
            <service>jam</service>
            <service>reset</service>
            <service>stop</service>
            <service>ddmpc_controller/*</service>
          </services>
          <!-- Each ros2 command makes a node, whose name holds a process id or a service type. -->
          <services reply="ALLOW">
            <service>/_ros2cli_*</service>
          </services>
        </profile>
      </profiles>
    </enclave>
  </enclaves>
</policy>
