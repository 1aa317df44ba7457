<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Dijkstra">
<host id="h002" speed="1Gf" core="2"/>
<host id="h003" speed="7Gf,1Gf,1Mf" pstate="1"/>
<router id="r004"/>
<link id="l005" bandwidth="1311.5Mbps" latency="24.38ms" sharing_policy="FATPIPE"/>
<link id="l006" bandwidth="347.6Mbps" latency="2.64ms" sharing_policy="FATPIPE"/>
<link id="l007" bandwidth="187.3MBps" latency="14.32ms" sharing_policy="SHARED"/>
<link id="l008" bandwidth="144.8MiBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<route src="h002" dst="r004"><link_ctn id="l005"/><link_ctn id="l006"/></route>
<route src="h003" dst="h002" symmetrical="NO"><link_ctn id="l007"/></route>
<route src="h002" dst="h003" symmetrical="no"><link_ctn id="l008" direction="DOWN"/></route>
</zone>
</zone>
</platform>
