<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-15" speed="2124Mf" core="3" bw="123133.5kBps" lat="114us" sharing_policy="SPLITDUPLEX" topology="DRAGONFLY" topo_parameters="2,2;2,1;4,3;1"/>
</zone>
</platform>
