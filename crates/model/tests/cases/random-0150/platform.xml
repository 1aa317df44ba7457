<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-5" speed="1Gf" core="2" bw="277.1MBps" lat="827us" sharing_policy="SPLITDUPLEX" topology="FAT_TREE" topo_parameters="2;3,2;1,2;2,1" loopback_bw="255.5MBps" loopback_lat="10.66ms"/>
</zone>
</platform>
