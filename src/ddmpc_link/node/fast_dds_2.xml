<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <!-- With discovery kept to the host, the first process to start is found only when it announces
       itself. By default it does so five times at once, and then every 3 s. Nodes that are started
       together come up within a few seconds of each other, so it keeps the quick pace for 5 s. -->
  <participant profile_name="ddmpc_participant" is_default_profile="true">
    <rtps>
      <builtin>
        <discovery_config>
          <initialAnnouncements>
            <count>50</count>
            <period><sec>0</sec><nanosec>100000000</nanosec></period>
          </initialAnnouncements>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
  <!-- Fast DDS learns that a message has arrived, or sends it again, at the writer's next
       heartbeat. That is every 3 s by default, and a node that ends has to wait for it. -->
  <data_writer profile_name="ddmpc" is_default_profile="true">
    <times>
      <heartbeatPeriod><sec>0</sec><nanosec>100000000</nanosec></heartbeatPeriod>
    </times>
  </data_writer>
</profiles>
