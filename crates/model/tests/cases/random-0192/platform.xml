<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/model" value="LV08"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-5" speed="1Gf" core="2" bw="124.0MiBps" lat="4.67ms" sharing_policy="SHARED" topology="FAT_TREE" topo_parameters="2;3,2;2,2;2,2"/>
</zone>
</platform>
