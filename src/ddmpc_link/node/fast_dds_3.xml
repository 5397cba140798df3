<?xml version="1.0" encoding="UTF-8"?>
<!-- The settings of fast_dds_2.xml, which has their reasons, as Fast DDS 3 spells them. -->
<profiles xmlns="http://www.eprosima.com">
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
  <data_writer profile_name="ddmpc" is_default_profile="true">
    <times>
      <heartbeat_period><sec>0</sec><nanosec>100000000</nanosec></heartbeat_period>
    </times>
  </data_writer>
</profiles>
