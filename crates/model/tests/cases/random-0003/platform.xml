<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-1" speed="1Gf" core="1" bw="274.5MBps" lat="485us" sharing_policy="SHARED" topology="FAT_TREE" topo_parameters="1;2;2;2"/>
</zone>
</platform>
