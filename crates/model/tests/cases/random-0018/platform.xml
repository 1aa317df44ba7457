<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/model" value="CM02"/>
<prop id="network/crosstraffic" value="0"/>
<prop id="network/TCP-gamma" value="600000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Cluster">
<cabinet id="k002-" prefix="k002-" suffix="" radical="1-2,7" speed="1Gf" bw="54.4MiBps" lat="464us"/>
<cabinet id="k003-" prefix="k003-" suffix="" radical="1-2,7" speed="1Gf" bw="195892.6kBps" lat="14.91ms"/>
<backbone id="z001-bb" bandwidth="599.3Mbps" latency="713us"/>
</zone>
</zone>
</platform>
