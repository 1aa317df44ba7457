<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/model" value="LV08"/>
<prop id="network/crosstraffic" value="0"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Floyd">
<host id="h002" speed="1744Mf"><disk id="d0" read_bw="283268.7kBps" write_bw="62603.5kBps"/><disk id="d1" read_bw="22.2MBps" write_bw="297.8MBps"/></host>
<host id="h003" speed="1077Mf" speed_file="p005.profile"><disk id="d0" read_bw="218.3MBps" write_bw="43.5MBps"/><disk id="d1" read_bw="40042.8kBps" write_bw="271315.6kBps"/></host>
<router id="r004"/>
<link id="l006" bandwidth="233.6MBps" latency="20.73ms" sharing_policy="SHARED"/>
<link id="l007" bandwidth="66.0MiBps" latency="108us" sharing_policy="SHARED"/>
<link id="l008" bandwidth="89859.3kBps" latency="331us" sharing_policy="SHARED" state_file="p009.profile"/>
<link id="l010" bandwidth="88674.4kBps" latency="700us" sharing_policy="SPLITDUPLEX"/>
<link id="l011" bandwidth="295.6MiBps" latency="23.87ms" sharing_policy="SHARED" state_file="p012.profile"/>
<link id="l013" bandwidth="93.4MiBps" latency="21.65ms" sharing_policy="SHARED"/>
<route src="h002" dst="r004"><link_ctn id="l006"/><link_ctn id="l007"/></route>
<route src="h003" dst="h002"><link_ctn id="l008"/><link_ctn id="l010" direction="UP"/></route>
<bypassRoute src="h003" dst="r004"><link_ctn id="l011"/><link_ctn id="l013"/></bypassRoute>
</zone>
</zone>
</platform>
