<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Full">
<zone id="z002" routing="Full">
<zone id="z003" routing="Full">
<host id="h004" speed="2166Mf" core="1"/>
<host id="h005" speed="922Mf" core="2"/>
<host id="h006" speed="1807Mf" core="4"/>
<router id="r007"/>
<link id="l008" bandwidth="1117.3Mbps" latency="19.14ms" sharing_policy="SPLITDUPLEX"/>
<link id="l009" bandwidth="43.5MBps" latency="591us" sharing_policy="SPLITDUPLEX"/>
<link id="l010" bandwidth="1741.0Mbps" latency="172us" sharing_policy="SPLITDUPLEX"/>
<link id="l011" bandwidth="466.6Mbps" latency="19.70ms" sharing_policy="SHARED"/>
<link id="l012" bandwidth="1404.7Mbps" latency="0" sharing_policy="SHARED"/>
<link id="l013" bandwidth="116537.7kBps" latency="728us" sharing_policy="SHARED"/>
<link id="l014" bandwidth="164.5Mbps" latency="181us" sharing_policy="SHARED"/>
<link id="l015" bandwidth="282.7MBps" latency="786us" sharing_policy="SPLITDUPLEX"/>
<link id="l016" bandwidth="1599.6Mbps" latency="4.15ms" sharing_policy="SHARED"/>
<link id="l017" bandwidth="26.7MiBps" latency="530us" sharing_policy="SHARED"/>
<route src="h004" dst="r007"><link_ctn id="l008" direction="DOWN"/><link_ctn id="l009" direction="DOWN"/></route>
<route src="h005" dst="r007"><link_ctn id="l010" direction="UP"/><link_ctn id="l011"/></route>
<route src="h005" dst="h004"><link_ctn id="l012"/><link_ctn id="l013"/></route>
<route src="h006" dst="r007"><link_ctn id="l014"/></route>
<route src="h006" dst="h004"><link_ctn id="l015" direction="DOWN"/><link_ctn id="l016"/></route>
<route src="h006" dst="h005"><link_ctn id="l017"/></route>
</zone>
<zone id="z018" routing="DijkstraCache">
<host id="h019" speed="947Mf" core="4"/>
<host id="h020" speed="904Mf" core="2"/>
<host id="h021" speed="1482Mf" core="2"/>
<router id="r022"/>
<link id="l023" bandwidth="70.1MBps" latency="3.40ms" sharing_policy="SPLITDUPLEX"/>
<link id="l024" bandwidth="623.7Mbps" latency="0" sharing_policy="SHARED"/>
<link id="l025" bandwidth="124505.9kBps" latency="106us" sharing_policy="SHARED"/>
<link id="l026" bandwidth="216.3MBps" latency="73us" sharing_policy="SPLITDUPLEX"/>
<link id="l027" bandwidth="294.8MBps" latency="188us" sharing_policy="SPLITDUPLEX"/>
<route src="h019" dst="r022"><link_ctn id="l023" direction="DOWN"/></route>
<route src="h020" dst="r022"><link_ctn id="l024"/><link_ctn id="l025"/></route>
<route src="h021" dst="h019"><link_ctn id="l026" direction="UP"/><link_ctn id="l027" direction="UP"/></route>
</zone>
<zone id="z028" routing="DijkstraCache">
<host id="h029" speed="2962Mf" core="1"/>
<host id="h030" speed="2884Mf" core="3"/>
<host id="h031" speed="1658Mf" core="4"/>
<host id="h032" speed="704Mf" core="2"/>
<router id="r033"/>
<link id="l034" bandwidth="102.0MiBps" latency="897us" sharing_policy="SPLITDUPLEX"/>
<link id="l035" bandwidth="205.2Mbps" latency="361us" sharing_policy="SHARED"/>
<link id="l036" bandwidth="210.8MiBps" latency="150us" sharing_policy="SPLITDUPLEX"/>
<link id="l037" bandwidth="213364.0kBps" latency="14.02ms" sharing_policy="SHARED"/>
<link id="l038" bandwidth="204574.2kBps" latency="280us" sharing_policy="SHARED"/>
<link id="l039" bandwidth="229.0MBps" latency="878us" sharing_policy="SPLITDUPLEX"/>
<route src="h029" dst="r033"><link_ctn id="l034" direction="DOWN"/></route>
<route src="h030" dst="h029"><link_ctn id="l035"/><link_ctn id="l036" direction="DOWN"/></route>
<route src="h031" dst="h029"><link_ctn id="l037"/></route>
<route src="h032" dst="h030"><link_ctn id="l038"/><link_ctn id="l039" direction="UP"/></route>
</zone>
<link id="l040" bandwidth="196464.3kBps" latency="16.85ms" sharing_policy="SHARED"/>
<link id="l041" bandwidth="115.1MiBps" latency="30us" sharing_policy="SHARED"/>
<link id="l042" bandwidth="2397.8Mbps" latency="275us" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z018" dst="z003" gw_src="h019" gw_dst="h005"><link_ctn id="l040"/></zoneRoute>
<zoneRoute src="z028" dst="z003" gw_src="h032" gw_dst="h005"><link_ctn id="l041"/></zoneRoute>
<zoneRoute src="z028" dst="z018" gw_src="h032" gw_dst="h019"><link_ctn id="l042" direction="DOWN"/></zoneRoute>
</zone>
<zone id="z043" routing="Full">
<host id="h044" speed="2435Mf" core="4"/>
<host id="h045" speed="2582Mf" core="1"/>
<host id="h046" speed="1051Mf" core="3"/>
<router id="r047"/>
<link id="l048" bandwidth="69.9MiBps" latency="27.07ms" sharing_policy="SHARED"/>
<link id="l049" bandwidth="1585.5Mbps" latency="461us" sharing_policy="SPLITDUPLEX"/>
<link id="l050" bandwidth="259080.5kBps" latency="29.65ms" sharing_policy="SHARED"/>
<link id="l051" bandwidth="497.9Mbps" latency="17.26ms" sharing_policy="SHARED"/>
<link id="l052" bandwidth="70.0MBps" latency="529us" sharing_policy="SPLITDUPLEX"/>
<link id="l053" bandwidth="144447.1kBps" latency="581us" sharing_policy="SPLITDUPLEX"/>
<link id="l054" bandwidth="88.1MiBps" latency="15.40ms" sharing_policy="SHARED"/>
<link id="l055" bandwidth="114045.6kBps" latency="16.54ms" sharing_policy="SHARED"/>
<route src="h044" dst="r047"><link_ctn id="l048"/><link_ctn id="l049" direction="UP"/></route>
<route src="h045" dst="r047"><link_ctn id="l050"/></route>
<route src="h045" dst="h044"><link_ctn id="l051"/><link_ctn id="l052" direction="UP"/></route>
<route src="h046" dst="r047"><link_ctn id="l053" direction="UP"/></route>
<route src="h046" dst="h044"><link_ctn id="l054"/></route>
<route src="h046" dst="h045"><link_ctn id="l055"/></route>
</zone>
<zone id="z056" routing="Full">
<zone id="z057" routing="Full">
<host id="h058" speed="626Mf" core="3"/>
<host id="h059" speed="1967Mf" core="3"/>
<host id="h060" speed="1758Mf" core="4"/>
<router id="r061"/>
<link id="l062" bandwidth="84.1MiBps" latency="596us" sharing_policy="SPLITDUPLEX"/>
<link id="l063" bandwidth="171279.2kBps" latency="5us" sharing_policy="SPLITDUPLEX"/>
<link id="l064" bandwidth="394.7Mbps" latency="25.90ms" sharing_policy="SHARED"/>
<link id="l065" bandwidth="83.2MiBps" latency="884us" sharing_policy="SHARED"/>
<link id="l066" bandwidth="296296.1kBps" latency="0" sharing_policy="SHARED"/>
<link id="l067" bandwidth="2139.2Mbps" latency="618us" sharing_policy="SPLITDUPLEX"/>
<link id="l068" bandwidth="251.4MiBps" latency="15.66ms" sharing_policy="SHARED"/>
<link id="l069" bandwidth="174.9MiBps" latency="785us" sharing_policy="SHARED"/>
<link id="l070" bandwidth="162.7MiBps" latency="91us" sharing_policy="SPLITDUPLEX"/>
<route src="h058" dst="r061"><link_ctn id="l062" direction="UP"/></route>
<route src="h059" dst="r061"><link_ctn id="l063" direction="DOWN"/><link_ctn id="l064"/></route>
<route src="h059" dst="h058"><link_ctn id="l065"/></route>
<route src="h060" dst="r061"><link_ctn id="l066"/></route>
<route src="h060" dst="h058"><link_ctn id="l067" direction="UP"/><link_ctn id="l068"/></route>
<route src="h060" dst="h059"><link_ctn id="l069"/><link_ctn id="l070" direction="DOWN"/></route>
</zone>
<cluster id="c071" prefix="c071-" suffix=".x" radical="0-4" speed="846Mf" core="1" bw="1103.3Mbps" lat="19.10ms" sharing_policy="SHARED" limiter_link="1734.7Mbps"/>
<cluster id="c072" prefix="c072-" suffix=".x" radical="0-5" speed="1789Mf" core="3" bw="158.5MBps" lat="111us" sharing_policy="SHARED" bb_bw="26.9MBps" bb_lat="23.08ms" limiter_link="291.7MBps"/>
<link id="l073" bandwidth="265.8MBps" latency="0" sharing_policy="SHARED"/>
<link id="l074" bandwidth="88.6MBps" latency="385us" sharing_policy="SPLITDUPLEX"/>
<link id="l075" bandwidth="43128.4kBps" latency="516us" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="c071" dst="z057" gw_src="c071-c071_router.x" gw_dst="h059"><link_ctn id="l073"/></zoneRoute>
<zoneRoute src="c072" dst="z057" gw_src="c072-c072_router.x" gw_dst="h059"><link_ctn id="l074" direction="DOWN"/></zoneRoute>
<zoneRoute src="c072" dst="c071" gw_src="c072-c072_router.x" gw_dst="c071-c071_router.x"><link_ctn id="l075" direction="UP"/></zoneRoute>
</zone>
<link id="l076" bandwidth="86.8MiBps" latency="819us" sharing_policy="SHARED"/>
<link id="l077" bandwidth="277370.8kBps" latency="0" sharing_policy="SHARED"/>
<link id="l078" bandwidth="259.1MiBps" latency="18.59ms" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z043" dst="z002" gw_src="h044" gw_dst="h005"><link_ctn id="l076"/></zoneRoute>
<zoneRoute src="z056" dst="z002" gw_src="h059" gw_dst="h005"><link_ctn id="l077"/></zoneRoute>
<zoneRoute src="z056" dst="z043" gw_src="h059" gw_dst="h044"><link_ctn id="l078" direction="UP"/></zoneRoute>
</zone>
</zone>
</platform>
