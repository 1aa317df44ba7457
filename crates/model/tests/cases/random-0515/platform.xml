<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/model" value="LV08"/>
<prop id="network/TCP-gamma" value="600000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Cluster">
<host id="h002" speed="1657Mf"/>
<host id="h003" speed="1046Mf"/>
<host id="h004" speed="889Mf"/>
<host id="h005" speed="542Mf"/>
<link id="h002-out" bandwidth="265085.9kBps" latency="520us"/>
<link id="h002-in" bandwidth="265085.9kBps" latency="520us"/>
<host_link id="h002" up="h002-out" down="h002-in"/>
<link id="h003-out" bandwidth="149.7MiBps" latency="10.60ms"/>
<link id="h003-in" bandwidth="149.7MiBps" latency="10.60ms"/>
<host_link id="h003" up="h003-out" down="h003-in"/>
<link id="h004-out" bandwidth="197.9MBps" latency="40us"/>
<link id="h004-in" bandwidth="197.9MBps" latency="40us"/>
<host_link id="h004" up="h004-out" down="h004-in"/>
<link id="h005-out" bandwidth="250.9MiBps" latency="516us"/>
<link id="h005-in" bandwidth="250.9MiBps" latency="516us"/>
<host_link id="h005" up="h005-out" down="h005-in"/>
<backbone id="z001-bb" bandwidth="979.0Mbps" latency="370us"/>
</zone>
</zone>
</platform>
