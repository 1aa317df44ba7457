<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Floyd">
<zone id="z002" routing="Full">
<host id="h003" speed="1134Mf" core="1" speed_file="p007.profile"/>
<host id="h004" speed="1545Mf" core="1" speed_file="p008.profile"/>
<host id="h005" speed="1183Mf" core="3"/>
<router id="r006"/>
<link id="l009" bandwidth="180.5MiBps" latency="215us" sharing_policy="SPLITDUPLEX"/>
<link id="l010" bandwidth="98634.8kBps" latency="705us" sharing_policy="SPLITDUPLEX"/>
<link id="l011" bandwidth="262312.7kBps" latency="23.64ms" sharing_policy="SHARED"/>
<link id="l012" bandwidth="473.9Mbps" latency="11.52ms" sharing_policy="SPLITDUPLEX"/>
<link id="l013" bandwidth="281333.3kBps" latency="15.99ms" sharing_policy="SPLITDUPLEX"/>
<link id="l014" bandwidth="40.1MBps" latency="22.99ms" sharing_policy="SPLITDUPLEX"/>
<link id="l015" bandwidth="1239.6Mbps" latency="6.40ms" sharing_policy="SPLITDUPLEX"/>
<link id="l016" bandwidth="1307.3Mbps" latency="0" sharing_policy="SHARED"/>
<link id="l017" bandwidth="90.5MiBps" latency="29.21ms" sharing_policy="SPLITDUPLEX"/>
<link id="l018" bandwidth="1812.6Mbps" latency="0" sharing_policy="SHARED"/>
<link id="l019" bandwidth="1823.4Mbps" latency="338us" sharing_policy="SHARED"/>
<route src="h003" dst="r006"><link_ctn id="l009" direction="DOWN"/><link_ctn id="l010" direction="UP"/></route>
<route src="h004" dst="r006"><link_ctn id="l011"/><link_ctn id="l012" direction="UP"/></route>
<route src="h004" dst="h003"><link_ctn id="l013" direction="DOWN"/><link_ctn id="l014" direction="UP"/></route>
<route src="h005" dst="r006"><link_ctn id="l015" direction="DOWN"/><link_ctn id="l016"/></route>
<route src="h005" dst="h003"><link_ctn id="l017" direction="UP"/></route>
<route src="h005" dst="h004"><link_ctn id="l018"/><link_ctn id="l019"/></route>
</zone>
<zone id="z020" routing="DijkstraCache">
<host id="h021" speed="2105Mf" core="2"/>
<host id="h022" speed="2396Mf" core="2" speed_file="p025.profile"/>
<host id="h023" speed="2875Mf" core="3"/>
<router id="r024"/>
<link id="l026" bandwidth="171.4Mbps" latency="524us" sharing_policy="SHARED"/>
<link id="l027" bandwidth="282.5MBps" latency="9.76ms" sharing_policy="SPLITDUPLEX"/>
<link id="l028" bandwidth="843.7Mbps" latency="366us" sharing_policy="SPLITDUPLEX"/>
<link id="l029" bandwidth="284.1MBps" latency="22.33ms" sharing_policy="SPLITDUPLEX"/>
<link id="l030" bandwidth="46958.8kBps" latency="5.85ms" sharing_policy="SPLITDUPLEX"/>
<route src="h021" dst="r024"><link_ctn id="l026"/></route>
<route src="h022" dst="h021"><link_ctn id="l027" direction="DOWN"/><link_ctn id="l028" direction="UP"/></route>
<route src="h023" dst="h022"><link_ctn id="l029" direction="DOWN"/><link_ctn id="l030" direction="DOWN"/></route>
</zone>
<link id="l031" bandwidth="1896.2Mbps" latency="25.73ms" sharing_policy="SHARED"/>
<zoneRoute src="z020" dst="z002" gw_src="h022" gw_dst="h005"><link_ctn id="l031"/></zoneRoute>
</zone>
</zone>
</platform>
