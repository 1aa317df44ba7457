<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/model" value="LV08"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Floyd">
<zone id="z002" routing="Floyd">
<cluster id="c003" prefix="c003-" suffix=".x" radical="0-2" speed="1Gf" core="2" bw="27.8MiBps" lat="2.84ms" sharing_policy="SHARED" limiter_link="201808.6kBps"/>
<zone id="z004" routing="Full">
<host id="h005" speed="1Gf" core="3"/>
<host id="h006" speed="1Gf" core="3"/>
<host id="h007" speed="1Gf" core="3"/>
<host id="h008" speed="1Gf" core="1"/>
<router id="r009"/>
<link id="l010" bandwidth="118.7MiBps" latency="28.14ms" sharing_policy="SPLITDUPLEX"/>
<link id="l011" bandwidth="122.6MBps" latency="25.57ms" sharing_policy="SHARED"/>
<link id="l012" bandwidth="1216.6Mbps" latency="802us" sharing_policy="SPLITDUPLEX"/>
<link id="l013" bandwidth="268201.5kBps" latency="23.67ms" sharing_policy="SPLITDUPLEX"/>
<link id="l014" bandwidth="150.7MiBps" latency="5.50ms" sharing_policy="SPLITDUPLEX"/>
<link id="l015" bandwidth="181385.0kBps" latency="9.04ms" sharing_policy="SHARED"/>
<link id="l016" bandwidth="983.7Mbps" latency="101us" sharing_policy="SPLITDUPLEX"/>
<link id="l017" bandwidth="155.2MBps" latency="13.73ms" sharing_policy="SPLITDUPLEX"/>
<link id="l018" bandwidth="96.2MBps" latency="1.93ms" sharing_policy="SHARED"/>
<link id="l019" bandwidth="2095.2Mbps" latency="21.08ms" sharing_policy="SPLITDUPLEX"/>
<link id="l020" bandwidth="58.0MBps" latency="898us" sharing_policy="SHARED"/>
<link id="l021" bandwidth="40.3MBps" latency="19.49ms" sharing_policy="SHARED"/>
<link id="l022" bandwidth="55.5MBps" latency="16us" sharing_policy="SPLITDUPLEX"/>
<link id="l023" bandwidth="131766.7kBps" latency="14.20ms" sharing_policy="SPLITDUPLEX"/>
<link id="l024" bandwidth="24.2MiBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l025" bandwidth="132.8MiBps" latency="322us" sharing_policy="SPLITDUPLEX"/>
<route src="h005" dst="r009"><link_ctn id="l010" direction="DOWN"/></route>
<route src="h006" dst="r009"><link_ctn id="l011"/></route>
<route src="h006" dst="h005"><link_ctn id="l012" direction="DOWN"/><link_ctn id="l013" direction="UP"/></route>
<route src="h007" dst="r009"><link_ctn id="l014" direction="UP"/><link_ctn id="l015"/></route>
<route src="h007" dst="h005"><link_ctn id="l016" direction="UP"/><link_ctn id="l017" direction="UP"/></route>
<route src="h007" dst="h006"><link_ctn id="l018"/></route>
<route src="h008" dst="r009"><link_ctn id="l019" direction="UP"/><link_ctn id="l020"/></route>
<route src="h008" dst="h005"><link_ctn id="l021"/><link_ctn id="l022" direction="UP"/></route>
<route src="h008" dst="h006"><link_ctn id="l023" direction="DOWN"/></route>
<route src="h008" dst="h007"><link_ctn id="l024" direction="DOWN"/><link_ctn id="l025" direction="UP"/></route>
</zone>
<link id="l026" bandwidth="258.6MiBps" latency="745us" sharing_policy="SHARED"/>
<zoneRoute src="z004" dst="c003" gw_src="h006" gw_dst="c003-c003_router.x"><link_ctn id="l026"/></zoneRoute>
</zone>
<zone id="z027" routing="Full">
<zone id="z028" routing="Full">
<host id="h029" speed="1Gf" core="2"/>
<host id="h030" speed="1Gf" core="4"/>
<host id="h031" speed="1Gf" core="3"/>
<router id="r032"/>
<link id="l033" bandwidth="128.3MiBps" latency="71us" sharing_policy="SHARED"/>
<link id="l034" bandwidth="208.8MBps" latency="176us" sharing_policy="SPLITDUPLEX"/>
<link id="l035" bandwidth="268.4MiBps" latency="20.77ms" sharing_policy="SHARED"/>
<link id="l036" bandwidth="2027.2Mbps" latency="22.18ms" sharing_policy="SPLITDUPLEX"/>
<link id="l037" bandwidth="258.1MiBps" latency="517us" sharing_policy="SHARED"/>
<link id="l038" bandwidth="198215.9kBps" latency="17.32ms" sharing_policy="SHARED"/>
<link id="l039" bandwidth="126.5MBps" latency="4.20ms" sharing_policy="SPLITDUPLEX"/>
<link id="l040" bandwidth="256802.5kBps" latency="721us" sharing_policy="SHARED"/>
<link id="l041" bandwidth="48.7MBps" latency="0" sharing_policy="SHARED"/>
<link id="l042" bandwidth="1657.1Mbps" latency="319us" sharing_policy="SHARED"/>
<link id="l043" bandwidth="151.2MBps" latency="76us" sharing_policy="SPLITDUPLEX"/>
<route src="h029" dst="r032"><link_ctn id="l033"/></route>
<route src="h030" dst="r032"><link_ctn id="l034" direction="UP"/><link_ctn id="l035"/></route>
<route src="h030" dst="h029"><link_ctn id="l036" direction="UP"/><link_ctn id="l037"/></route>
<route src="h031" dst="r032"><link_ctn id="l038"/><link_ctn id="l039" direction="DOWN"/></route>
<route src="h031" dst="h029"><link_ctn id="l040"/><link_ctn id="l041"/></route>
<route src="h031" dst="h030"><link_ctn id="l042"/><link_ctn id="l043" direction="DOWN"/></route>
</zone>
<cluster id="c044" prefix="c044-" suffix=".x" radical="0-1" speed="1Gf" core="2" bw="79.7MiBps" lat="9.20ms" sharing_policy="SHARED" bb_bw="993.1Mbps" bb_lat="2.80ms"/>
<link id="l045" bandwidth="277.7MBps" latency="1.83ms" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="c044" dst="z028" gw_src="c044-c044_router.x" gw_dst="h030"><link_ctn id="l045" direction="UP"/></zoneRoute>
</zone>
<link id="l046" bandwidth="249.8MBps" latency="0" sharing_policy="SHARED"/>
<zoneRoute src="z027" dst="z002" gw_src="h030" gw_dst="c003-c003_router.x"><link_ctn id="l046"/></zoneRoute>
</zone>
</zone>
</platform>
