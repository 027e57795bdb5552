"""A name server on loopback whose records a test changes as it goes."""

from dnslib import QTYPE, RCODE, RR, DNSRecord


class NameServer:
    """Answers from `zone`, which is text in the format of a zone file, unless `tamper(query, reply)` returns
    other bytes, or False for silence. Over TCP, `tamper_tcp(bytes)` may return fewer, after which it closes.
    In a string it is its address."""

    def __init__(self, origin, zone=""):
        self.zone, self.tamper, self.tamper_tcp = zone, None, None
        self.questions = []
        self._udp = origin.udp(self._answer_datagram)
        origin.tcp(self._answer_connection, port=self._udp.port)

    def __str__(self):
        return str(self._udp)

    def asked(self, name, kind="A"):
        return self.questions.count((name + ".", kind))

    def _reply(self, query):
        records = [record for record in RR.fromZone(self.zone) if record.rname == query.q.qname]
        reply = query.reply()
        reply.add_answer(*(record for record in records if record.rtype in (query.q.qtype, QTYPE.CNAME)))
        if not records:
            reply.header.rcode = RCODE.NXDOMAIN
        return reply

    def _answer_datagram(self, datagram):
        query = DNSRecord.parse(datagram)
        reply, tamper = self._reply(query), self.tamper
        self.questions.append((str(query.q.qname), QTYPE[query.q.qtype]))
        replacement = tamper and tamper(query, reply)
        if replacement is False:
            return None
        packed = bytes(replacement or reply.pack())
        if len(packed) <= 512:
            return packed
        reply.rr, reply.header.tc = [], 1
        return bytes(reply.pack())

    def _answer_connection(self, connection):
        while True:
            query = DNSRecord.parse(connection.read(int.from_bytes(connection.read(2), "big")))
            packed = bytes(self._reply(query).pack())
            framed, tamper = len(packed).to_bytes(2, "big") + packed, self.tamper_tcp
            connection.send(sent := tamper(framed) if tamper else framed)
            if sent != framed:
                return
