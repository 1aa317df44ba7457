<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/model" value="SMPI"/>
<prop id="network/crosstraffic" value="0"/>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-8" speed="1194Mf" core="3" bw="60.5MBps" lat="641us" sharing_policy="SHARED" topology="FAT_TREE" topo_parameters="2;3,3;2,2;2,2" loopback_bw="279991.4kBps" loopback_lat="637us"/>
</zone>
</platform>
