<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/crosstraffic" value="0"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Floyd">
<cluster id="c002" prefix="c002-" suffix=".x" radical="0-1" speed="659Mf" core="1" bw="1990.6Mbps" lat="18.31ms" sharing_policy="SPLITDUPLEX" bb_sharing_policy="FATPIPE"/>
<cluster id="c003" prefix="c003-" suffix=".x" radical="0-5" speed="1304Mf" core="1" bw="1232.1Mbps" lat="5.33ms" sharing_policy="SHARED" bb_sharing_policy="FATPIPE"/>
<link id="l004" bandwidth="249.0MiBps" latency="14.45ms" sharing_policy="FATPIPE"/>
<zoneRoute src="c003" dst="c002" gw_src="c003-c003_router.x" gw_dst="c002-c002_router.x"><link_ctn id="l004"/></zoneRoute>
</zone>
</zone>
</platform>
