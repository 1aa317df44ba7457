<?xml version='1.0'?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1"><config><prop id="network/model" value="SMPI"/><prop id="smpi/lat-factor" value="0:1;60000000:0"/></config><zone id="z" routing="Full">
<host id="a" speed="1Gf"/><host id="b" speed="4Gf"/>
<link id="l" bandwidth="125MBps" latency="50us"/><route src="a" dst="b"><link_ctn id="l"/></route></zone></platform>
