<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/TCP-gamma" value="600000"/>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-23" speed="1Gf" core="3" bw="113.0MiBps" lat="7.86ms" sharing_policy="SPLITDUPLEX" topology="DRAGONFLY" topo_parameters="2,2;1,1;4,2;3" limiter_link="233.6MiBps"/>
</zone>
</platform>
