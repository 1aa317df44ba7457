<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
<prop id="network/TCP-gamma" value="600000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z033" routing="Vivaldi">
<zone id="z001" routing="Floyd">
<zone id="z002" routing="Floyd">
<host id="h003" speed="2787Mf"><disk id="d0" read_bw="50.0MiBps" write_bw="259.9Mbps"/><disk id="d1" read_bw="1523.6Mbps" write_bw="1042.3Mbps"/></host>
<host id="h004" speed="1530Mf"><disk id="d0" read_bw="2296.0Mbps" write_bw="97486.3kBps"/><disk id="d1" read_bw="245.1MiBps" write_bw="665.2Mbps"/></host>
<host id="h005" speed="763Mf"><disk id="d0" read_bw="96.5MiBps" write_bw="231259.8kBps"/><disk id="d1" read_bw="111.6MBps" write_bw="137.2MBps"/></host>
<host id="h006" speed="2804Mf"><disk id="d0" read_bw="650.9Mbps" write_bw="143.1MBps"/><disk id="d1" read_bw="272.6MBps" write_bw="160474.3kBps"/></host>
<router id="r007"/>
<link id="l008" bandwidth="194.4MBps" latency="15.50ms" sharing_policy="SHARED"/>
<link id="l009" bandwidth="117.9MBps" latency="0" sharing_policy="SHARED"/>
<link id="l010" bandwidth="20.5MBps" latency="10.76ms" sharing_policy="SPLITDUPLEX"/>
<link id="l011" bandwidth="96.3MiBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l012" bandwidth="72.9MBps" latency="802us" sharing_policy="SHARED"/>
<link id="l013" bandwidth="268.4MiBps" latency="16.35ms" sharing_policy="SHARED"/>
<link id="l014" bandwidth="134.1MiBps" latency="20.51ms" sharing_policy="SHARED"/>
<route src="h003" dst="r007"><link_ctn id="l008"/></route>
<route src="h004" dst="r007"><link_ctn id="l009"/><link_ctn id="l010" direction="DOWN"/></route>
<route src="h005" dst="h004"><link_ctn id="l011" direction="DOWN"/></route>
<route src="h006" dst="h003"><link_ctn id="l012"/></route>
<bypassRoute src="r007" dst="h005"><link_ctn id="l013"/><link_ctn id="l014"/></bypassRoute>
</zone>
<cluster id="c015" prefix="c015-" suffix=".x" radical="0-5" speed="1704Mf" core="3" bw="203.7MBps" lat="16.83ms" sharing_policy="SHARED" bb_bw="52.5MBps" bb_lat="255us" limiter_link="188.3MiBps"/>
<zone id="z016" routing="Floyd">
<cluster id="c017" prefix="c017-" suffix=".x" radical="0-4" speed="942Mf" core="1" bw="96.5MiBps" lat="24.60ms" sharing_policy="SPLITDUPLEX" bb_bw="102553.7kBps" bb_lat="8.19ms" limiter_link="297.5MBps"/>
<cluster id="c018" prefix="c018-" suffix=".x" radical="0-2" speed="2843Mf" core="2" bw="140.8MiBps" lat="20.14ms" sharing_policy="SHARED" bb_bw="139383.1kBps" bb_lat="17.60ms" limiter_link="225.7MiBps" loopback_bw="120416.2kBps" loopback_lat="4.92ms"/>
<zone id="z019" routing="Floyd">
<host id="h020" speed="2135Mf"><disk id="d0" read_bw="2258.0Mbps" write_bw="194.2MBps"/><disk id="d1" read_bw="929.1Mbps" write_bw="48.5MBps"/></host>
<host id="h021" speed="1712Mf"><disk id="d0" read_bw="58.7MBps" write_bw="25.4MiBps"/><disk id="d1" read_bw="299.0MBps" write_bw="1047.6Mbps"/></host>
<router id="r022"/>
<link id="l023" bandwidth="112.3MiBps" latency="8.87ms" sharing_policy="SPLITDUPLEX"/>
<link id="l024" bandwidth="140890.4kBps" latency="222us" sharing_policy="SPLITDUPLEX"/>
<link id="l025" bandwidth="237.4MiBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l026" bandwidth="219.3MiBps" latency="29.34ms" sharing_policy="SPLITDUPLEX"/>
<route src="h020" dst="r022"><link_ctn id="l023" direction="UP"/></route>
<route src="h021" dst="r022"><link_ctn id="l024" direction="UP"/></route>
<bypassRoute src="h020" dst="h021"><link_ctn id="l025" direction="DOWN"/><link_ctn id="l026" direction="UP"/></bypassRoute>
</zone>
<link id="l027" bandwidth="20678.8kBps" latency="707us" sharing_policy="SHARED"/>
<link id="l028" bandwidth="1792.5Mbps" latency="2.27ms" sharing_policy="SHARED"/>
<link id="l029" bandwidth="145164.1kBps" latency="2.03ms" sharing_policy="SHARED"/>
<zoneRoute src="c018" dst="c017" gw_src="c018-c018_router.x" gw_dst="c017-c017_router.x"><link_ctn id="l027"/></zoneRoute>
<zoneRoute src="z019" dst="c018" gw_src="h020" gw_dst="c018-c018_router.x"><link_ctn id="l028"/></zoneRoute>
<bypassZoneRoute src="z019" dst="c017" gw_src="h020" gw_dst="c017-c017_router.x"><link_ctn id="l029"/></bypassZoneRoute>
</zone>
<link id="l030" bandwidth="280.2MBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l031" bandwidth="158.8MBps" latency="457us" sharing_policy="SPLITDUPLEX"/>
<link id="l032" bandwidth="230.9MiBps" latency="25.61ms" sharing_policy="SHARED"/>
<zoneRoute src="c015" dst="z002" gw_src="c015-c015_router.x" gw_dst="h003"><link_ctn id="l030" direction="DOWN"/></zoneRoute>
<zoneRoute src="z016" dst="c015" gw_src="c017-c017_router.x" gw_dst="c015-c015_router.x"><link_ctn id="l031" direction="DOWN"/></zoneRoute>
<bypassZoneRoute src="c018" dst="z002" gw_src="c018-c018_router.x" gw_dst="h003"><link_ctn id="l032"/></bypassZoneRoute>
</zone>
</zone>
</zone>
</platform>
