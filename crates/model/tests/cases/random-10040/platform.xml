<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/model" value="SMPI"/>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z050" routing="Cluster">
<zone id="z001" routing="Full">
<zone id="z002" routing="Floyd">
<cluster id="c003" prefix="c003-" suffix=".x" radical="0-5" speed="2188Mf" core="2" bw="266.0MiBps" lat="555us" sharing_policy="SPLITDUPLEX"/>
<cluster id="c004" prefix="c004-" suffix=".x" radical="0-3" speed="2119Mf" core="1" bw="485.1Mbps" lat="802us" sharing_policy="SPLITDUPLEX" limiter_link="217.9MBps" loopback_bw="188205.4kBps" loopback_lat="113us"/>
<zone id="z005" routing="Floyd">
<host id="h006" speed="2430Mf"><disk id="d0" read_bw="141265.7kBps" write_bw="35.5MBps"/><disk id="d1" read_bw="37621.5kBps" write_bw="136857.8kBps"/></host>
<host id="h007" speed="1838Mf"><disk id="d0" read_bw="92.7MiBps" write_bw="231.7MBps"/><disk id="d1" read_bw="144.8MiBps" write_bw="217.0MBps"/></host>
<host id="h008" speed="1295Mf"><disk id="d0" read_bw="245720.2kBps" write_bw="222.2MBps"/><disk id="d1" read_bw="885.4Mbps" write_bw="110268.0kBps"/></host>
<router id="r009"/>
<link id="l010" bandwidth="123968.9kBps" latency="80us" sharing_policy="SPLITDUPLEX"/>
<link id="l011" bandwidth="112.3MBps" latency="28.28ms" sharing_policy="SHARED"/>
<link id="l012" bandwidth="350.9Mbps" latency="16.62ms" sharing_policy="SHARED"/>
<link id="l013" bandwidth="87.3MBps" latency="13.97ms" sharing_policy="SPLITDUPLEX"/>
<link id="l014" bandwidth="297066.3kBps" latency="8.38ms" sharing_policy="SPLITDUPLEX"/>
<link id="l015" bandwidth="22.4MiBps" latency="0" sharing_policy="SHARED"/>
<link id="l016" bandwidth="1501.7Mbps" latency="19.69ms" sharing_policy="SHARED"/>
<route src="h006" dst="r009"><link_ctn id="l010" direction="DOWN"/></route>
<route src="h007" dst="h006"><link_ctn id="l011"/><link_ctn id="l012"/></route>
<route src="h008" dst="h006"><link_ctn id="l013" direction="UP"/><link_ctn id="l014" direction="DOWN"/></route>
<bypassRoute src="h008" dst="r009"><link_ctn id="l015"/><link_ctn id="l016"/></bypassRoute>
</zone>
<link id="l017" bandwidth="1900.3Mbps" latency="27.40ms" sharing_policy="SPLITDUPLEX"/>
<link id="l018" bandwidth="211.5MBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l019" bandwidth="139.6MBps" latency="1.95ms" sharing_policy="SHARED"/>
<zoneRoute src="c004" dst="c003" gw_src="c004-c004_router.x" gw_dst="c003-c003_router.x"><link_ctn id="l017" direction="UP"/></zoneRoute>
<zoneRoute src="z005" dst="c004" gw_src="h008" gw_dst="c004-c004_router.x"><link_ctn id="l018" direction="UP"/></zoneRoute>
<bypassZoneRoute src="z005" dst="c003" gw_src="h008" gw_dst="c003-c003_router.x"><link_ctn id="l019"/></bypassZoneRoute>
</zone>
<zone id="z020" routing="DijkstraCache">
<host id="h021" speed="1592Mf"><disk id="d0" read_bw="143097.6kBps" write_bw="479.8Mbps"/><disk id="d1" read_bw="85206.1kBps" write_bw="53.0MBps"/></host>
<host id="h022" speed="785Mf"><disk id="d0" read_bw="279.2MBps" write_bw="113892.9kBps"/><disk id="d1" read_bw="258.4MiBps" write_bw="296280.1kBps"/></host>
<router id="r023"/>
<link id="l024" bandwidth="172.7MiBps" latency="0" sharing_policy="SHARED"/>
<link id="l025" bandwidth="222.1MBps" latency="474us" sharing_policy="SPLITDUPLEX"/>
<link id="l026" bandwidth="235.6MBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l027" bandwidth="274.1MiBps" latency="739us" sharing_policy="SPLITDUPLEX"/>
<link id="l028" bandwidth="1557.6Mbps" latency="26.70ms" sharing_policy="SHARED"/>
<link id="l029" bandwidth="22.4MBps" latency="406us" sharing_policy="SPLITDUPLEX"/>
<route src="h021" dst="r023"><link_ctn id="l024"/><link_ctn id="l025" direction="UP"/></route>
<route src="h022" dst="r023"><link_ctn id="l026" direction="DOWN"/><link_ctn id="l027" direction="UP"/></route>
<bypassRoute src="h022" dst="h021"><link_ctn id="l028"/><link_ctn id="l029" direction="UP"/></bypassRoute>
</zone>
<zone id="z030" routing="Full">
<cluster id="c031" prefix="c031-" suffix=".x" radical="0-3" speed="1285Mf" core="1" bw="187017.0kBps" lat="19.38ms" sharing_policy="SHARED" bb_bw="285166.2kBps" bb_lat="872us" limiter_link="46550.4kBps" loopback_bw="138.6MBps" loopback_lat="23.30ms"/>
<zone id="z032" routing="Dijkstra">
<host id="h033" speed="2664Mf"><disk id="d0" read_bw="160.7MBps" write_bw="103.9MBps"/><disk id="d1" read_bw="172162.4kBps" write_bw="1473.1Mbps"/></host>
<host id="h034" speed="2176Mf"><disk id="d0" read_bw="170.8MiBps" write_bw="142.8MiBps"/><disk id="d1" read_bw="112.6MBps" write_bw="289.4MBps"/></host>
<host id="h035" speed="2956Mf"><disk id="d0" read_bw="203.8MBps" write_bw="70800.6kBps"/><disk id="d1" read_bw="2242.8Mbps" write_bw="308.8Mbps"/></host>
<router id="r036"/>
<link id="l037" bandwidth="95296.7kBps" latency="18.94ms" sharing_policy="SPLITDUPLEX"/>
<link id="l038" bandwidth="77228.1kBps" latency="23.82ms" sharing_policy="SPLITDUPLEX"/>
<link id="l039" bandwidth="254750.2kBps" latency="0" sharing_policy="SHARED"/>
<link id="l040" bandwidth="162.1MBps" latency="19.28ms" sharing_policy="SPLITDUPLEX"/>
<link id="l041" bandwidth="92.3MBps" latency="2.28ms" sharing_policy="SHARED"/>
<link id="l042" bandwidth="280.6Mbps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l043" bandwidth="234878.4kBps" latency="714us" sharing_policy="SHARED"/>
<route src="h033" dst="r036"><link_ctn id="l037" direction="UP"/><link_ctn id="l038" direction="DOWN"/></route>
<route src="h034" dst="h033"><link_ctn id="l039"/><link_ctn id="l040" direction="UP"/></route>
<route src="h035" dst="r036"><link_ctn id="l041"/></route>
<bypassRoute src="h034" dst="h033"><link_ctn id="l042" direction="DOWN"/><link_ctn id="l043"/></bypassRoute>
</zone>
<link id="l044" bandwidth="62.1MiBps" latency="0" sharing_policy="SHARED"/>
<link id="l045" bandwidth="169930.0kBps" latency="702us" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z032" dst="c031" gw_src="h033" gw_dst="c031-c031_router.x"><link_ctn id="l044"/></zoneRoute>
<bypassZoneRoute src="z032" dst="c031" gw_src="h033" gw_dst="c031-c031_router.x"><link_ctn id="l045" direction="UP"/></bypassZoneRoute>
</zone>
<link id="l046" bandwidth="167.9MBps" latency="517us" sharing_policy="SHARED"/>
<link id="l047" bandwidth="410.2Mbps" latency="672us" sharing_policy="SHARED"/>
<link id="l048" bandwidth="252.9MBps" latency="21.04ms" sharing_policy="SPLITDUPLEX"/>
<link id="l049" bandwidth="2059.8Mbps" latency="98us" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z020" dst="z002" gw_src="h022" gw_dst="c003-c003_router.x"><link_ctn id="l046"/></zoneRoute>
<zoneRoute src="z030" dst="z002" gw_src="c031-c031_router.x" gw_dst="c003-c003_router.x"><link_ctn id="l047"/></zoneRoute>
<zoneRoute src="z030" dst="z020" gw_src="c031-c031_router.x" gw_dst="h022"><link_ctn id="l048" direction="UP"/></zoneRoute>
<bypassZoneRoute src="z020" dst="z030" gw_src="h022" gw_dst="c031-c031_router.x"><link_ctn id="l049" direction="UP"/></bypassZoneRoute>
</zone>
</zone>
</zone>
</platform>
