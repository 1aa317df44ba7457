<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-3" speed="1664Mf" core="3" bw="1241.5Mbps" lat="565us" sharing_policy="SHARED" topology="FAT_TREE" topo_parameters="2;2,2;3,1;2,2"/>
</zone>
</platform>
