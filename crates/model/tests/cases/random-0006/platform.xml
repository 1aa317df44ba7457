<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/TCP-gamma" value="600000"/>
<prop id="network/weight-S" value="5000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Full">
<cluster id="c002" prefix="c002-" suffix=".x" radical="0-3" speed="1Gf" core="3" bw="74.0MBps" lat="21.29ms" sharing_policy="SHARED" bb_bw="20.1MBps" bb_lat="18.01ms" limiter_link="1885.1Mbps"/>
<cluster id="c003" prefix="c003-" suffix=".x" radical="0-2" speed="1Gf" core="2" bw="164.1MiBps" lat="665us" sharing_policy="SPLITDUPLEX" loopback_bw="184.8MBps" loopback_lat="25.01ms"/>
<zone id="z004" routing="DijkstraCache">
<host id="h005" speed="1Gf" core="3"/>
<host id="h006" speed="1Gf" core="1"/>
<host id="h007" speed="1Gf" core="1"/>
<router id="r008"/>
<link id="l009" bandwidth="253.5MiBps" latency="393us" sharing_policy="SPLITDUPLEX"/>
<link id="l010" bandwidth="1005.4Mbps" latency="19.79ms" sharing_policy="SHARED"/>
<link id="l011" bandwidth="46874.8kBps" latency="2.56ms" sharing_policy="SHARED"/>
<link id="l012" bandwidth="239494.3kBps" latency="26.88ms" sharing_policy="SHARED"/>
<link id="l013" bandwidth="229.0MiBps" latency="727us" sharing_policy="SPLITDUPLEX"/>
<route src="h005" dst="r008"><link_ctn id="l009" direction="UP"/><link_ctn id="l010"/></route>
<route src="h006" dst="r008"><link_ctn id="l011"/><link_ctn id="l012"/></route>
<route src="h007" dst="h006"><link_ctn id="l013" direction="DOWN"/></route>
</zone>
<link id="l014" bandwidth="1480.3Mbps" latency="181us" sharing_policy="SPLITDUPLEX"/>
<link id="l015" bandwidth="279540.4kBps" latency="10.55ms" sharing_policy="SHARED"/>
<link id="l016" bandwidth="222.0MiBps" latency="20.03ms" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="c003" dst="c002" gw_src="c003-c003_router.x" gw_dst="c002-c002_router.x"><link_ctn id="l014" direction="DOWN"/></zoneRoute>
<zoneRoute src="z004" dst="c002" gw_src="h007" gw_dst="c002-c002_router.x"><link_ctn id="l015"/></zoneRoute>
<zoneRoute src="z004" dst="c003" gw_src="h007" gw_dst="c003-c003_router.x"><link_ctn id="l016" direction="DOWN"/></zoneRoute>
</zone>
</zone>
</platform>
