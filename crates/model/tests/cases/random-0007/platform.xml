<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/TCP-gamma" value="600000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Dijkstra">
<host id="h002" speed="653Mf" core="1" speed_file="p005.profile"/>
<host id="h003" speed="2887Mf" core="1" speed_file="p006.profile"/>
<router id="r004"/>
<link id="l007" bandwidth="1415.0Mbps" latency="141us" sharing_policy="SHARED"/>
<link id="l008" bandwidth="210512.0kBps" latency="565us" sharing_policy="SHARED"/>
<route src="h002" dst="r004"><link_ctn id="l007"/></route>
<route src="h003" dst="r004"><link_ctn id="l008"/></route>
</zone>
</zone>
</platform>
