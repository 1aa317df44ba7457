<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/model" value="SMPI"/>
<prop id="network/TCP-gamma" value="600000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Floyd">
<cluster id="c002" prefix="c002-" suffix=".x" radical="0-4" speed="1Gf" core="1" bw="191.0MBps" lat="440us" sharing_policy="SPLITDUPLEX" bb_bw="40.7MiBps" bb_lat="24.90ms"/>
<cluster id="c003" prefix="c003-" suffix=".x" radical="0-3" speed="1Gf" core="1" bw="293.2MBps" lat="774us" sharing_policy="SHARED" limiter_link="191.5MiBps"/>
<zone id="z004" routing="DijkstraCache">
<host id="h005" speed="1Gf" core="2"/>
<host id="h006" speed="1Gf" core="3"/>
<host id="h007" speed="1Gf" core="1"/>
<host id="h008" speed="1Gf" core="2"/>
<router id="r009"/>
<link id="l010" bandwidth="188.4Mbps" latency="26.30ms" sharing_policy="SHARED"/>
<link id="l011" bandwidth="67.6MiBps" latency="370us" sharing_policy="SPLITDUPLEX"/>
<link id="l012" bandwidth="729.7Mbps" latency="63us" sharing_policy="SPLITDUPLEX"/>
<link id="l013" bandwidth="645.2Mbps" latency="530us" sharing_policy="SPLITDUPLEX"/>
<link id="l014" bandwidth="1727.1Mbps" latency="63us" sharing_policy="SHARED"/>
<link id="l015" bandwidth="1822.4Mbps" latency="476us" sharing_policy="SPLITDUPLEX"/>
<route src="h005" dst="r009"><link_ctn id="l010"/><link_ctn id="l011" direction="DOWN"/></route>
<route src="h006" dst="h005"><link_ctn id="l012" direction="UP"/></route>
<route src="h007" dst="r009"><link_ctn id="l013" direction="DOWN"/><link_ctn id="l014"/></route>
<route src="h008" dst="h006"><link_ctn id="l015" direction="UP"/></route>
</zone>
<link id="l016" bandwidth="71.4MBps" latency="26.52ms" sharing_policy="SPLITDUPLEX"/>
<link id="l017" bandwidth="85.1MBps" latency="18.54ms" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="c003" dst="c002" gw_src="c003-c003_router.x" gw_dst="c002-c002_router.x"><link_ctn id="l016" direction="UP"/></zoneRoute>
<zoneRoute src="z004" dst="c002" gw_src="h005" gw_dst="c002-c002_router.x"><link_ctn id="l017" direction="DOWN"/></zoneRoute>
</zone>
</zone>
</platform>
