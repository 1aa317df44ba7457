<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
<prop id="network/TCP-gamma" value="600000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Full">
<zone id="z002" routing="Dijkstra">
<host id="h003" speed="1803Mf" core="4" speed_file="p006.profile"/>
<host id="h004" speed="666Mf" core="3"/>
<router id="r005"/>
<link id="l007" bandwidth="74624.9kBps" latency="58us" sharing_policy="SPLITDUPLEX"/>
<link id="l008" bandwidth="1546.7Mbps" latency="1.24ms" sharing_policy="SHARED"/>
<link id="l009" bandwidth="78620.5kBps" latency="173us" sharing_policy="SPLITDUPLEX"/>
<route src="h003" dst="r005"><link_ctn id="l007" direction="UP"/></route>
<route src="h004" dst="r005"><link_ctn id="l008"/><link_ctn id="l009" direction="UP"/></route>
</zone>
<zone id="z010" routing="Floyd">
<zone id="z011" routing="DijkstraCache">
<host id="h012" speed="2196Mf" core="4" speed_file="p017.profile"/>
<host id="h013" speed="2790Mf" core="4" speed_file="p018.profile"/>
<host id="h014" speed="1947Mf" core="1" speed_file="p019.profile"/>
<host id="h015" speed="2420Mf" core="3" state_file="p020.profile"/>
<router id="r016"/>
<link id="l021" bandwidth="22867.9kBps" latency="20.74ms" sharing_policy="SHARED"/>
<link id="l022" bandwidth="138.3MBps" latency="19.63ms" sharing_policy="SPLITDUPLEX"/>
<link id="l023" bandwidth="239.5MiBps" latency="14.63ms" sharing_policy="SHARED"/>
<link id="l024" bandwidth="330.9Mbps" latency="11.28ms" sharing_policy="SPLITDUPLEX"/>
<link id="l025" bandwidth="1822.5Mbps" latency="97us" sharing_policy="SPLITDUPLEX"/>
<route src="h012" dst="r016"><link_ctn id="l021"/></route>
<route src="h013" dst="h012"><link_ctn id="l022" direction="DOWN"/></route>
<route src="h014" dst="h013"><link_ctn id="l023"/></route>
<route src="h015" dst="h014"><link_ctn id="l024" direction="UP"/><link_ctn id="l025" direction="DOWN"/></route>
</zone>
<zone id="z026" routing="DijkstraCache">
<host id="h027" speed="2569Mf" core="4"/>
<host id="h028" speed="2175Mf" core="2" state_file="p032.profile"/>
<host id="h029" speed="1595Mf" core="1" speed_file="p033.profile"/>
<host id="h030" speed="1803Mf" core="1"/>
<router id="r031"/>
<link id="l034" bandwidth="154.7MBps" latency="0" sharing_policy="SHARED"/>
<link id="l035" bandwidth="29529.8kBps" latency="697us" sharing_policy="SHARED"/>
<link id="l036" bandwidth="638.3Mbps" latency="72us" sharing_policy="SHARED"/>
<link id="l037" bandwidth="292.9MiBps" latency="15.01ms" sharing_policy="SHARED"/>
<link id="l038" bandwidth="104206.5kBps" latency="23.96ms" sharing_policy="SHARED"/>
<link id="l039" bandwidth="2074.3Mbps" latency="0" sharing_policy="SPLITDUPLEX"/>
<route src="h027" dst="r031"><link_ctn id="l034"/></route>
<route src="h028" dst="r031"><link_ctn id="l035"/><link_ctn id="l036"/></route>
<route src="h029" dst="h028"><link_ctn id="l037"/></route>
<route src="h030" dst="h028"><link_ctn id="l038"/><link_ctn id="l039" direction="UP"/></route>
</zone>
<zone id="z040" routing="Floyd">
<host id="h041" speed="2166Mf" core="1" state_file="p045.profile"/>
<host id="h042" speed="1549Mf" core="1"/>
<host id="h043" speed="725Mf" core="3"/>
<router id="r044"/>
<link id="l046" bandwidth="1295.1Mbps" latency="250us" sharing_policy="SHARED"/>
<link id="l047" bandwidth="292.6MBps" latency="408us" sharing_policy="SPLITDUPLEX"/>
<link id="l048" bandwidth="97207.5kBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l049" bandwidth="101.1MBps" latency="357us" sharing_policy="SPLITDUPLEX"/>
<link id="l050" bandwidth="137.5MiBps" latency="22.39ms" sharing_policy="SHARED"/>
<link id="l051" bandwidth="1069.7Mbps" latency="790us" sharing_policy="SPLITDUPLEX"/>
<route src="h041" dst="r044"><link_ctn id="l046"/><link_ctn id="l047" direction="DOWN"/></route>
<route src="h042" dst="h041"><link_ctn id="l048" direction="UP"/><link_ctn id="l049" direction="UP"/></route>
<route src="h043" dst="h042"><link_ctn id="l050"/><link_ctn id="l051" direction="DOWN"/></route>
</zone>
<link id="l052" bandwidth="685.6Mbps" latency="24.08ms" sharing_policy="SHARED"/>
<link id="l053" bandwidth="266.5MBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z026" dst="z011" gw_src="r031" gw_dst="r016"><link_ctn id="l052"/></zoneRoute>
<zoneRoute src="z040" dst="z026" gw_src="h042" gw_dst="r031"><link_ctn id="l053" direction="UP"/></zoneRoute>
</zone>
<link id="l054" bandwidth="243972.1kBps" latency="15.11ms" sharing_policy="SHARED"/>
<zoneRoute src="z010" dst="z002" gw_src="r016" gw_dst="h004"><link_ctn id="l054"/></zoneRoute>
</zone>
</zone>
</platform>
