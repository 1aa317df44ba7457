<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/TCP-gamma" value="600000"/>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-5" speed="1Gf" core="3" bw="32107.8kBps" lat="112us" sharing_policy="SPLITDUPLEX" topology="TORUS" topo_parameters="6" loopback_bw="103132.9kBps" loopback_lat="306us" limiter_link="102.9MiBps"/>
</zone>
</platform>
