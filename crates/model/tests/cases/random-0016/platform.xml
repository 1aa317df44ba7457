<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/TCP-gamma" value="600000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-35" speed="1474Mf" core="3" bw="22.8MiBps" lat="314us" sharing_policy="SPLITDUPLEX" topology="TORUS" topo_parameters="6,6" loopback_bw="1094.0Mbps" loopback_lat="1.17ms"/>
</zone>
</platform>
