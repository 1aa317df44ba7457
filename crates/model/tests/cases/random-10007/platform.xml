<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/model" value="CM02"/>
<prop id="network/crosstraffic" value="0"/>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-15" speed="1391Mf" core="3" bw="290.6MiBps" lat="670us" sharing_policy="SHARED" topology="DRAGONFLY" topo_parameters="2,1;2,2;4,2;1" limiter_link="297.2MiBps"/>
</zone>
</platform>
