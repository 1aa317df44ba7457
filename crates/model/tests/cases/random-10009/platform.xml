<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-5" speed="1511Mf" core="2" bw="131.4MBps" lat="81us" sharing_policy="SHARED" topology="FAT_TREE" topo_parameters="2;2,3;1,1;2,2" limiter_link="1488.7Mbps"/>
</zone>
</platform>
