<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">
<config>
<prop id="network/TCP-gamma" value="600000"/>
</config>
<zone id="world" routing="Full">
<zone id="clock" routing="Full"><host id="a" speed="1f"/></zone>
<zone id="z001" routing="Vivaldi">
<peer id="h002" speed="677Mf" bw_in="163.2MBps" bw_out="117207.3kBps" coordinates="13 -2 17"/>
<peer id="h003" speed="1107Mf" bw_in="401.2Mbps" bw_out="111662.8kBps" coordinates="-3 -14 0"/>
<peer id="h004" speed="1774Mf" bw_in="179.4MBps" bw_out="266.2MiBps" coordinates="-8 -13 14"/>
<peer id="h005" speed="2366Mf" bw_in="262506.5kBps" bw_out="244.9MBps" coordinates="6 -19 -14"/>
<peer id="h006" speed="2871Mf" bw_in="231585.7kBps" bw_out="143284.4kBps" coordinates="-1 16 12"/>
</zone>
</zone>
</platform>
