<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Full">
<host id="h002" speed="833Mf" core="1"/>
<host id="h003" speed="853Mf" core="1" state_file="p005.profile" speed_file="p006.profile"/>
<router id="r004"/>
<link id="l007" bandwidth="1397.2Mbps" latency="0" sharing_policy="FATPIPE"/>
<link id="l008" bandwidth="168.5Mbps" latency="166us" sharing_policy="SHARED"/>
<link id="l009" bandwidth="51.8MBps" latency="16.37ms" sharing_policy="SHARED"/>
<link id="l010" bandwidth="271.0MiBps" latency="0" sharing_policy="SPLITDUPLEX"/>
<link id="l011" bandwidth="198574.6kBps" latency="339us" sharing_policy="SHARED"/>
<route src="h002" dst="r004"><link_ctn id="l007"/><link_ctn id="l008"/></route>
<route src="h003" dst="r004"><link_ctn id="l009"/><link_ctn id="l010" direction="UP"/></route>
<route src="h003" dst="h002"><link_ctn id="l011"/></route>
<trace id="h002" periodicity="-1">0.46 0.3
1.27 1</trace>
<trace_connect kind="SPEED" trace="h002" element="h002"/>
</zone>
</zone>
</platform>
