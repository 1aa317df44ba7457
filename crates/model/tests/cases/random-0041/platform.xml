<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Floyd">
<zone id="z002" routing="Floyd">
<host id="h003" speed="2867Mf" core="3"/>
<host id="h004" speed="2765Mf" core="3"/>
<host id="h005" speed="2070Mf" core="1"/>
<router id="r006"/>
<link id="l007" bandwidth="535.2Mbps" latency="0" sharing_policy="SHARED"/>
<link id="l008" bandwidth="223.3MBps" latency="293us" sharing_policy="SHARED"/>
<link id="l009" bandwidth="94.6MBps" latency="152us" sharing_policy="SHARED"/>
<route src="h003" dst="r006"><link_ctn id="l007"/></route>
<route src="h004" dst="r006"><link_ctn id="l008"/></route>
<route src="h005" dst="h003"><link_ctn id="l009"/></route>
</zone>
<zone id="z010" routing="Full">
<zone id="z011" routing="Dijkstra">
<host id="h012" speed="1097Mf" core="1"/>
<host id="h013" speed="883Mf" core="4"/>
<host id="h014" speed="588Mf" core="4"/>
<router id="r015"/>
<link id="l016" bandwidth="266.5MBps" latency="12.65ms" sharing_policy="SHARED"/>
<link id="l017" bandwidth="270.6MiBps" latency="72us" sharing_policy="SHARED"/>
<link id="l018" bandwidth="81.8MiBps" latency="433us" sharing_policy="SHARED"/>
<link id="l019" bandwidth="280.1MiBps" latency="29.06ms" sharing_policy="SPLITDUPLEX"/>
<link id="l020" bandwidth="1842.5Mbps" latency="10.45ms" sharing_policy="SPLITDUPLEX"/>
<route src="h012" dst="r015"><link_ctn id="l016"/></route>
<route src="h013" dst="r015"><link_ctn id="l017"/><link_ctn id="l018"/></route>
<route src="h014" dst="r015"><link_ctn id="l019" direction="UP"/><link_ctn id="l020" direction="UP"/></route>
</zone>
<zone id="z021" routing="Floyd">
<host id="h022" speed="1423Mf" core="2"/>
<host id="h023" speed="2420Mf" core="2"/>
<router id="r024"/>
<link id="l025" bandwidth="187646.4kBps" latency="238us" sharing_policy="SPLITDUPLEX"/>
<link id="l026" bandwidth="2001.2Mbps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l027" bandwidth="223754.9kBps" latency="162us" sharing_policy="SHARED"/>
<route src="h022" dst="r024"><link_ctn id="l025" direction="UP"/></route>
<route src="h023" dst="r024"><link_ctn id="l026" direction="UP"/><link_ctn id="l027"/></route>
</zone>
<cluster id="c028" prefix="c028-" suffix=".x" radical="0-1" speed="1742Mf" core="2" bw="213636.8kBps" lat="3.83ms" sharing_policy="SPLITDUPLEX" limiter_link="191350.4kBps"/>
<link id="l029" bandwidth="152041.7kBps" latency="490us" sharing_policy="SHARED"/>
<link id="l030" bandwidth="135.5MiBps" latency="738us" sharing_policy="SHARED"/>
<link id="l031" bandwidth="139.8MiBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z021" dst="z011" gw_src="r024" gw_dst="h012"><link_ctn id="l029"/></zoneRoute>
<zoneRoute src="c028" dst="z011" gw_src="c028-c028_router.x" gw_dst="h012"><link_ctn id="l030"/></zoneRoute>
<zoneRoute src="c028" dst="z021" gw_src="c028-c028_router.x" gw_dst="r024"><link_ctn id="l031" direction="UP"/></zoneRoute>
</zone>
<zone id="z032" routing="Floyd">
<host id="h033" speed="2604Mf" core="4"/>
<host id="h034" speed="1108Mf" core="1"/>
<host id="h035" speed="2917Mf" core="4"/>
<host id="h036" speed="610Mf" core="2"/>
<router id="r037"/>
<link id="l038" bandwidth="37875.7kBps" latency="340us" sharing_policy="SHARED"/>
<link id="l039" bandwidth="219.8MBps" latency="15.05ms" sharing_policy="SHARED"/>
<link id="l040" bandwidth="230687.2kBps" latency="25.22ms" sharing_policy="SPLITDUPLEX"/>
<link id="l041" bandwidth="68435.7kBps" latency="384us" sharing_policy="SHARED"/>
<link id="l042" bandwidth="2034.2Mbps" latency="9.94ms" sharing_policy="SHARED"/>
<link id="l043" bandwidth="271.0MBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<route src="h033" dst="r037"><link_ctn id="l038"/><link_ctn id="l039"/></route>
<route src="h034" dst="r037"><link_ctn id="l040" direction="DOWN"/><link_ctn id="l041"/></route>
<route src="h035" dst="h034"><link_ctn id="l042"/></route>
<route src="h036" dst="h033"><link_ctn id="l043" direction="UP"/></route>
</zone>
<link id="l044" bandwidth="204398.1kBps" latency="14.70ms" sharing_policy="SHARED"/>
<link id="l045" bandwidth="244.9MiBps" latency="0" sharing_policy="SHARED"/>
<zoneRoute src="z010" dst="z002" gw_src="h012" gw_dst="r006"><link_ctn id="l044"/></zoneRoute>
<zoneRoute src="z032" dst="z010" gw_src="h034" gw_dst="h012"><link_ctn id="l045"/></zoneRoute>
</zone>
</zone>
</platform>
