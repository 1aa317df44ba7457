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
<zone id="z003" routing="Floyd">
<host id="h004" speed="2992Mf" core="1" speed_file="p009.profile"/>
<host id="h005" speed="847Mf" core="3"/>
<host id="h006" speed="1071Mf" core="3"/>
<host id="h007" speed="1785Mf" core="1" speed_file="p010.profile"/>
<router id="r008"/>
<link id="l011" bandwidth="70.2MiBps" latency="16.54ms" sharing_policy="SPLITDUPLEX"/>
<link id="l012" bandwidth="174007.4kBps" latency="625us" sharing_policy="SPLITDUPLEX"/>
<link id="l013" bandwidth="281233.8kBps" latency="3.12ms" sharing_policy="SHARED"/>
<link id="l014" bandwidth="226151.5kBps" latency="25.31ms" sharing_policy="SHARED"/>
<link id="l015" bandwidth="222.4MiBps" latency="650us" sharing_policy="SHARED"/>
<link id="l016" bandwidth="66.1MiBps" latency="2.12ms" sharing_policy="SHARED"/>
<route src="h004" dst="r008"><link_ctn id="l011" direction="DOWN"/></route>
<route src="h005" dst="h004"><link_ctn id="l012" direction="UP"/><link_ctn id="l013"/></route>
<route src="h006" dst="h005"><link_ctn id="l014"/></route>
<route src="h007" dst="h006"><link_ctn id="l015"/><link_ctn id="l016"/></route>
</zone>
<zone id="z017" routing="Full">
<host id="h018" speed="2725Mf" core="1"/>
<host id="h019" speed="879Mf" core="1"/>
<host id="h020" speed="2001Mf" core="1" state_file="p022.profile" speed_file="p023.profile"/>
<router id="r021"/>
<link id="l024" bandwidth="207.5MiBps" latency="17.23ms" sharing_policy="SPLITDUPLEX"/>
<link id="l025" bandwidth="211533.3kBps" latency="22.41ms" sharing_policy="SPLITDUPLEX"/>
<link id="l026" bandwidth="77077.3kBps" latency="23.41ms" sharing_policy="SPLITDUPLEX"/>
<link id="l027" bandwidth="187.9MBps" latency="412us" sharing_policy="SPLITDUPLEX"/>
<link id="l028" bandwidth="286436.1kBps" latency="572us" sharing_policy="SHARED"/>
<link id="l029" bandwidth="101460.3kBps" latency="5.53ms" sharing_policy="SHARED"/>
<link id="l030" bandwidth="110.4MBps" latency="17.97ms" sharing_policy="SHARED" state_file="p031.profile"/>
<link id="l032" bandwidth="154.1MBps" latency="0" sharing_policy="SHARED"/>
<route src="h018" dst="r021"><link_ctn id="l024" direction="DOWN"/></route>
<route src="h019" dst="r021"><link_ctn id="l025" direction="UP"/></route>
<route src="h019" dst="h018"><link_ctn id="l026" direction="DOWN"/><link_ctn id="l027" direction="UP"/></route>
<route src="h020" dst="r021"><link_ctn id="l028"/><link_ctn id="l029"/></route>
<route src="h020" dst="h018"><link_ctn id="l030"/></route>
<route src="h020" dst="h019"><link_ctn id="l032"/></route>
</zone>
<link id="l033" bandwidth="165.6MiBps" latency="846us" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z017" dst="z003" gw_src="r021" gw_dst="h004"><link_ctn id="l033" direction="DOWN"/></zoneRoute>
</zone>
<zone id="z034" routing="DijkstraCache">
<host id="h035" speed="2686Mf" core="3" state_file="p040.profile"/>
<host id="h036" speed="1184Mf" core="1" speed_file="p041.profile"/>
<host id="h037" speed="2238Mf" core="2" state_file="p042.profile"/>
<host id="h038" speed="1689Mf" core="1"/>
<router id="r039"/>
<link id="l043" bandwidth="168.2Mbps" latency="23.76ms" sharing_policy="SPLITDUPLEX"/>
<link id="l044" bandwidth="1092.2Mbps" latency="236us" sharing_policy="SPLITDUPLEX"/>
<link id="l045" bandwidth="234.6MiBps" latency="27.16ms" sharing_policy="SPLITDUPLEX"/>
<link id="l046" bandwidth="340.7Mbps" latency="40us" sharing_policy="SHARED" state_file="p047.profile"/>
<link id="l048" bandwidth="237.5MBps" latency="669us" sharing_policy="SHARED"/>
<link id="l049" bandwidth="190.3MBps" latency="15.52ms" sharing_policy="SHARED"/>
<link id="l050" bandwidth="190.3MiBps" latency="17.57ms" sharing_policy="SPLITDUPLEX"/>
<route src="h035" dst="r039"><link_ctn id="l043" direction="UP"/><link_ctn id="l044" direction="DOWN"/></route>
<route src="h036" dst="r039"><link_ctn id="l045" direction="DOWN"/><link_ctn id="l046"/></route>
<route src="h037" dst="h035"><link_ctn id="l048"/></route>
<route src="h038" dst="h037"><link_ctn id="l049"/><link_ctn id="l050" direction="DOWN"/></route>
</zone>
<zone id="z051" routing="Full">
<cluster id="c052" prefix="c052-" suffix=".x" radical="0-3" speed="2998Mf" core="3" bw="237.0MBps" lat="12.05ms" sharing_policy="SPLITDUPLEX" bb_bw="280.9MiBps" bb_lat="841us" limiter_link="1774.7Mbps" loopback_bw="187.0MiBps" loopback_lat="62us"/>
<zone id="z053" routing="DijkstraCache">
<host id="h054" speed="2196Mf" core="3" speed_file="p059.profile"/>
<host id="h055" speed="2333Mf" core="4"/>
<host id="h056" speed="749Mf" core="1"/>
<host id="h057" speed="1706Mf" core="1" speed_file="p060.profile"/>
<router id="r058"/>
<link id="l061" bandwidth="215.5MiBps" latency="648us" sharing_policy="SHARED"/>
<link id="l062" bandwidth="258853.5kBps" latency="20.12ms" sharing_policy="SHARED"/>
<link id="l063" bandwidth="708.1Mbps" latency="58us" sharing_policy="SHARED" state_file="p064.profile"/>
<link id="l065" bandwidth="33.2MiBps" latency="737us" sharing_policy="SPLITDUPLEX"/>
<link id="l066" bandwidth="158.1MBps" latency="229us" sharing_policy="SPLITDUPLEX"/>
<route src="h054" dst="r058"><link_ctn id="l061"/></route>
<route src="h055" dst="r058"><link_ctn id="l062"/></route>
<route src="h056" dst="h055"><link_ctn id="l063"/></route>
<route src="h057" dst="r058"><link_ctn id="l065" direction="UP"/><link_ctn id="l066" direction="UP"/></route>
</zone>
<link id="l067" bandwidth="439.8Mbps" latency="7.77ms" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z053" dst="c052" gw_src="r058" gw_dst="c052-c052_router.x"><link_ctn id="l067" direction="DOWN"/></zoneRoute>
</zone>
<link id="l068" bandwidth="88.3MiBps" latency="436us" sharing_policy="SPLITDUPLEX"/>
<link id="l069" bandwidth="119.9MBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<zoneRoute src="z034" dst="z002" gw_src="h035" gw_dst="h004"><link_ctn id="l068" direction="UP"/></zoneRoute>
<zoneRoute src="z051" dst="z002" gw_src="c052-c052_router.x" gw_dst="h004"><link_ctn id="l069" direction="DOWN"/></zoneRoute>
</zone>
</zone>
</platform>
