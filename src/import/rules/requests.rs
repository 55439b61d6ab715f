//! Each kind of rule, as steps.

use super::{
    action::{Action, Side, Target},
    headers,
    list::{Outcome, changed, restriction, unknown},
    program::Change,
    responses::{redirect, respond},
    scope::Scope,
    site::everyone,
};
use crate::import::{
    document::Value,
    report::Level,
    routing::{Condition, Pattern, Subject, can_hold},
    syntax::Line,
};

impl<'a> Scope<'a, '_> {
    pub fn tcp_request(
        &mut self,
        line: &'a Line<'a>,
        words: &'a [&'a str],
        condition: &[&str],
    ) -> Outcome {
        match words {
            ["reject" | "silent-drop", ..] => {
                let when = self.when_refused(line, condition).map_err(restriction)?;
                let by_address = when
                    .tests()
                    .iter()
                    .all(|test| test.subject == Subject::Source);
                if line.words[1] == "connection"
                    && self.site.accepts_proxy_protocol
                    && !when.is(false)
                {
                    return Err(restriction(
                        "evenkeel tests the address in the PROXY header, not the sender's",
                    ));
                } else if by_address && self.frontend.is_none() {
                    self.program.refusals.push(when);
                } else {
                    self.close(line, when);
                }
            }
            ["expect-proxy", "layer4"] => {
                let senders = self.senders(line, condition).map_err(changed)?;
                self.program
                    .keys
                    .set("accept_proxy_protocol", Value::one_or_list(senders));
            }
            _ => return Err(unknown(words)),
        }
        Ok(())
    }

    fn close(&mut self, line: &Line, when: Condition) {
        if self.site.is_http {
            line.report(
                Level::Note,
                "the request gets 403, rather than a closed connection",
            );
        }
        self.finish(
            when,
            if self.site.is_http {
                Target::status(403)
            } else {
                Target::Close
            },
        );
    }

    /// The networks of a condition that names nothing else.
    fn senders(&mut self, line: &Line, condition: &[&str]) -> Result<Vec<ipnet::IpNet>, String> {
        let parts = match self.when(line, condition)? {
            Condition::Constant(true) => return Ok(everyone()),
            Condition::Any(parts) => parts,
            part => vec![part],
        };
        let networks = parts.iter().map(|part| match part {
            Condition::Test(test) if let Pattern::Networks(networks) = &test.pattern => {
                Ok(networks.clone())
            }
            _ => Err("the condition has to be a list of networks".to_owned()),
        });
        networks
            .collect::<Result<Vec<_>, _>>()
            .map(|lists| lists.concat())
    }

    pub fn http_request(
        &mut self,
        line: &'a Line<'a>,
        words: &'a [&'a str],
        condition: &[&str],
    ) -> Outcome {
        match words {
            [action @ ("deny" | "tarpit" | "return"), options @ ..] => {
                let when = self.when_refused(line, condition).map_err(restriction)?;
                let status = match *action {
                    "deny" => 403,
                    "tarpit" => 500,
                    _ => 200,
                };
                let response = respond(options, status, self.site);
                // Whatever the response should be, the request must not reach a server.
                self.finish(
                    when,
                    response
                        .clone()
                        .map_or(Target::status(503), |(target, _)| target),
                );
                let delay = (*action == "tarpit").then(|| "the response is not delayed".into());
                if let Some(why) = response.map_err(changed)?.1.or(delay) {
                    line.report(Level::Note, why);
                }
            }
            ["reject" | "silent-drop", ..] => {
                let when = self.when_refused(line, condition).map_err(restriction)?;
                self.close(line, when);
            }
            ["redirect", options @ ..] => return self.redirect(line, options, condition),
            [
                "set-header" | "add-header" | "del-header" | "replace-header" | "replace-value",
                ..,
            ] => {
                return self.header(line, Side::Request, words, condition);
            }
            [
                "set-path" | "set-pathq" | "set-uri" | "replace-path" | "replace-pathq"
                | "replace-uri",
                ..,
            ] => {
                let when = self.when(line, condition).map_err(changed)?;
                self.rewrite(line, words, when).map_err(changed)?;
            }
            ["set-src", sample] if self.frontend.is_none() && is_forwarded_for(sample) => {
                let senders = self.senders(line, condition).map_err(restriction)?;
                self.program.trusted_proxies.extend(senders);
                self.program.keys.set("client_address", "forwarded");
                line.report(
                    Level::Note,
                    "the client is the last address in X-Forwarded-For outside `trusted_proxies`",
                );
            }
            ["use-service", "prometheus-exporter"] => {
                let when = self.when(line, condition).map_err(changed)?;
                self.finish(when, Target::status(404));
                line.report(
                    Level::Note,
                    "metrics are at /metrics of `admin.address`, under other names",
                );
            }
            ["cache-use", _] => line.report(Level::Note, "evenkeel does not cache"),
            _ if self.when(line, condition).is_ok_and(|when| when.is(false)) => {}
            _ => return Err(unknown(words)),
        }
        Ok(())
    }

    pub fn redirect(
        &mut self,
        line: &'a Line<'a>,
        words: &'a [&'a str],
        condition: &[&str],
    ) -> Outcome {
        let when = self.when(line, condition).map_err(restriction)?;
        let actions = redirect(words, line.words[0] != "redirect", self.site);
        let edited = self
            .program
            .changes
            .iter()
            .filter(|(_, change)| !matches!(change, Change::Header(name, _) if name != "host"));
        let edited = when.and(Condition::any(edited.map(|(when, _)| when.clone())));
        if can_hold(edited, self.budget).unwrap_or(true) {
            line.report(
                Level::Changed,
                "a redirect is built from the client's own host and path, not from rewritten ones",
            );
        }
        for action in actions
            .clone()
            .unwrap_or(vec![Action::Finish(Target::status(503))])
        {
            self.program.push(when.clone(), action);
        }
        actions.map(drop).map_err(changed)
    }

    pub fn http_response(
        &mut self,
        line: &'a Line<'a>,
        words: &'a [&'a str],
        condition: &[&str],
    ) -> Outcome {
        match words {
            [
                "set-header" | "add-header" | "del-header" | "replace-header" | "replace-value",
                ..,
            ] => {
                if line.words[0] == "http-after-response" {
                    line.report(
                        Level::Note,
                        "redirects and denials get this only if the responses of all backends do",
                    );
                }
                self.header(line, Side::Response, words, condition)
            }
            ["cache-store", _] => Err((Level::Note, "evenkeel does not cache".into())),
            _ => Err(unknown(words)),
        }
    }

    fn header(&mut self, line: &Line, side: Side, words: &[&str], condition: &[&str]) -> Outcome {
        let when = self.when(line, condition).map_err(changed)?;
        if !when.is(false)
            && let Some(action) = headers::edit(line, side, words, self.site).map_err(changed)?
        {
            self.program.push(when, action);
        }
        Ok(())
    }

    /// `block`, `reqadd` and their kin, from before HAProxy 2.1.
    pub fn old_rule(
        &mut self,
        line: &'a Line<'a>,
        words: &'a [&'a str],
        condition: &[&str],
    ) -> Outcome {
        let keyword = line.words[0];
        let side = if keyword.starts_with("rsp") {
            Side::Response
        } else {
            Side::Request
        };
        match words {
            [] if keyword == "block" => self.http_request(line, &["deny"], condition),
            [_, _] if matches!(keyword, "reqrep" | "reqirep") => {
                let when = self.when(line, condition).map_err(changed)?;
                self.rewrite(line, &line.words[..3], when).map_err(changed)
            }
            [text] if let Some(words) = headers::modern(keyword, text) => {
                self.header(line, side, &words, condition)
            }
            _ => Err(changed(
                "evenkeel has no expressions for whole header lines",
            )),
        }
    }
}

fn is_forwarded_for(sample: &str) -> bool {
    let sample = sample
        .trim_start_matches("req.")
        .to_ascii_lowercase()
        .replace(",-1)", ")");
    matches!(&*sample, "hdr(x-forwarded-for)" | "hdr_ip(x-forwarded-for)")
}
