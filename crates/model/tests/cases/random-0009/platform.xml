<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-24" speed="1Gf" core="3" bw="113.5MBps" lat="21.30ms" sharing_policy="SHARED" topology="TORUS" topo_parameters="5,5" loopback_bw="72.1MiBps" loopback_lat="1.19ms"/>
</zone>
</platform>
