<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
<prop id="network/TCP-gamma" value="600000"/>
<prop id="network/latency-factor" value="10.4"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<cluster id="c001" prefix="c001-" suffix=".x" radical="0-3" speed="700Mf" core="1" bw="50650.1kBps" lat="708us" sharing_policy="FATPIPE" topology="TORUS" topo_parameters="2,2" loopback_bw="2210.3Mbps" loopback_lat="635us"/>
</zone>
</platform>
