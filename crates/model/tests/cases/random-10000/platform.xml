<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-17" speed="1568Mf" core="3" bw="553.5Mbps" lat="866us" sharing_policy="SPLITDUPLEX" topology="DRAGONFLY" topo_parameters="3,3;2,1;3,3;1"/>
</zone>
</platform>
