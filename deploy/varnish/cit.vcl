# Include this after your backends and before your own subroutines, and start varnishd with
#   -p vsl_mask=+ExpKill -p vsl_reclen=4084

import purge;
import std;

acl cit_agents {
    "127.0.0.1";
    "::1";
}

sub vcl_recv {
    if (req.method ~ "^CIT-") {
        # A comma means that the request has come through a proxy on this machine.
        if (client.ip !~ cit_agents || req.http.X-Forwarded-For ~ ",") {
            return (synth(403));
        }
        if (req.method == "CIT-MARK") {
            std.log("cit-mark " + req.url);
            return (synth(200, "cit 1"));
        }
        if (req.method == "CIT-BAN") {
            if (std.ban(req.http.Cit-Ban)) {
                return (synth(200, "cit 1"));
            }
            return (synth(400, std.ban_error()));
        }
        set req.hash_ignore_vary = true;
        # A fetch that is in flight is not waited for. The agent deals with it when it lands.
        set req.hash_ignore_busy = true;
        return (hash);
    }
}

sub cit_remove {
    if (req.method == "CIT-PURGE") {
        # As purge.hard(), but for a keep of a microsecond, which marks the object until it has gone.
        return (synth(200, "cit " + purge.soft(0s, 0s, 0.001ms) + " " + req.hash));
    }
    if (req.method == "CIT-INVALIDATE") {
        # With no grace it is not served again. The body is kept a day, for a 304; the odd second marks it as ours.
        return (synth(200, "cit " + purge.soft(0s, 0s, 86401s) + " " + req.hash));
    }
    if (req.method ~ "^CIT-") {
        return (synth(405));
    }
}

sub vcl_hit {
    call cit_remove;
    # An object expires at its last purge or invalidation, so it looks fresh to a client that came before that and has
    # been waiting for a fetch.
    if (obj.keep == 86401s || (obj.keep > 0s && obj.keep < 0.002s)) {
        return (pass);
    }
}

sub vcl_miss {
    call cit_remove;
}

sub vcl_pass {
    # The URL is marked hit-for-pass, and nothing can be purged from here. The agent falls back on a ban.
    if (req.method ~ "^CIT-") {
        return (synth(200, "cit 0"));
    }
}

sub vcl_synth {
    # The agent reads only the status line.
    if (req.method ~ "^CIT-") {
        return (deliver);
    }
}

sub vcl_backend_fetch {
    # Before your own code can rewrite them.
    if (bereq.retries == 0) {
        set bereq.http.Cit-Key = bereq.http.Host + bereq.url;
    }
}

sub cit_fill {
    set beresp.http.Cit-Key = bereq.http.Cit-Key;
    std.log("cit-fill " + bereq.hash);
}

sub vcl_backend_response {
    # A failed revalidation would otherwise throw away the body that it was for.
    if (beresp.status >= 500 && !bereq.uncacheable && (bereq.http.If-None-Match || bereq.http.If-Modified-Since)) {
        return (abandon);
    }
    call cit_fill;
}

sub vcl_backend_error {
    # Your own code may give the error a lifetime.
    call cit_fill;
}

sub vcl_deliver {
    unset resp.http.Cit-Key;
    if (req.http.Cit-Probe) {
        set resp.http.Cit-Stored = !obj.uncacheable && obj.ttl > 0s;
    }
}
