"""Keeps the P-CSCF's registrations, calls and subscriptions in a store, and takes them back from it."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from twisted.internet.defer import Deferred

from ims_stack.runtime import Runtime
from ims_stack.sip.priority import Priority
from ims_stack.store import Entry, Store
from ims_stack.store_url import StoreUrl
from pcscf import registration, stored_sessions, stored_usages
from pcscf.bindings import Binding
from pcscf.call import Call
from pcscf.context import Context
from pcscf.lookups import Lookups
from pcscf.policy import SessionOwner
from pcscf.policy_session import Session
from pcscf.records import BindingRecord, CallRecord, Stored, SubscriptionRecord
from pcscf.rx import RxClient
from pcscf.signalling_path import SignallingPath
from pcscf.subscription import Subscription
from pcscf.usage import Usage

if TYPE_CHECKING:
    from pcscf.n5 import N5Client

_KINDS: dict[str, type[Stored]] = {"binding": BindingRecord, "call": CallRecord, "subscription": SubscriptionRecord}


class Keeper:
    def __init__(self, url: StoreUrl, context: Context, runtime: Runtime) -> None:
        self.store: Store[Stored] = Store(url, "pcscf", self, runtime, context.report)
        self.lookups = Lookups(context, self.store)
        self._context = context
        self._kept: dict[str, Binding | Usage] = {}
        self._names: dict[Usage, str] = {}
        self._loose: dict[tuple[str, str], Binding] = {}
        """Stand-ins for the bindings of usages that are here while their registration is not."""
        self._granted: dict[Binding, tuple[Priority, ...]] = {}
        """What each binding's record says that the core has granted, where that is anything."""
        if context.policy is not None:
            sessions = cast("RxClient | N5Client", context.policy).sessions
            sessions.on_change, sessions.ask_store = self._session_changed, self._find_session
        if isinstance(context.policy, RxClient):
            context.policy.diameter.state_id = 0  # "Draw no conclusions from a restart": RFC 6733 8.16.

    def stop(self) -> Deferred[None]:
        """Leave what is established to whoever comes next. With the store down, nobody could release it."""
        self.lookups.clear()
        standing = self.store.up
        for usage in list(self._names):
            if not standing or (isinstance(usage, Call) and not any(each.confirmed for each in usage.dialogs)):
                usage.end("the P-CSCF is stopping")
        stopped = self.store.stop()
        self._context.keeper = None
        for usage in list(self._names):
            self._let_go(usage, "it is left in the store, as the P-CSCF is stopping")
        return stopped

    def binding_changed(self, binding: Binding) -> None:
        name = _name_of(binding)
        self._kept[name] = binding
        self.store.put(name)
        loose = self._loose.pop((binding.aor, binding.instance), None)
        if loose is not None:
            for usage in loose.usages:
                usage.binding = binding
            binding.usages.update(loose.usages)
        for usage in binding.usages:  # Their records say where the UE is.
            if usage in self._names:
                self.store.put(self._names[usage])

    def binding_ended(self, binding: Binding) -> None:
        self._granted.pop(binding, None)
        if self._kept.pop(_name_of(binding), None) is not None:
            self.store.delete(_name_of(binding))

    def usage_changed(self, usage: Usage) -> None:
        name, binding = self._names.get(usage), usage.binding
        if binding.granted and self._granted.get(binding) is not binding.granted:
            self._rewrite(binding)
        if usage.ended:
            if name is not None:
                del self._names[usage], self._kept[name]
                self.store.delete(name)
            if not binding.usages and self._loose.get((binding.aor, binding.instance)) is binding:
                del self._loose[binding.aor, binding.instance]
        elif name is not None:
            self.store.put(name)
        elif isinstance(usage, Subscription):
            if usage.deadlines:
                self._keep(f"pcscf:subscription:{secrets.token_hex(10)}", usage)
        elif isinstance(usage, Call) and (usage.setup is None or usage.authoriser.session is not None):
            self._keep(f"pcscf:call:{secrets.token_hex(10)}", usage)

    def entry(self, name: str) -> Entry:
        kept, now = self._kept[name], self._context.timers.now()
        if isinstance(kept, Binding):
            if kept.granted:
                self._granted[kept] = kept.granted
            return stored_usages.binding_entry(self._context, kept)
        if isinstance(kept, Subscription):
            return stored_usages.subscription_entry(kept, now)
        return stored_usages.call_entry(cast(Call, kept))

    def read(self, name: str, data: object) -> Stored:
        kind = _KINDS.get(name.partition(":")[2].partition(":")[0])
        if kind is None:
            raise ValueError("its kind is unknown")
        return kind.model_validate(data)

    def restore(self, name: str, record: Stored) -> None:
        context, key = self._context, (record.ue.aor, record.ue.instance)
        if isinstance(record, BindingRecord):
            self._restore_binding(name, record)
            return
        known = context.bindings.get(*key) or self._loose.get(key)
        binding = known or stored_usages.binding_from(context, record.ue)
        usage: Call | Subscription
        if isinstance(record, CallRecord):
            usage = stored_usages.call_from(context, binding, record)
            usage.report("call-restored", "the call is taken from the store")
        else:
            usage = stored_usages.subscription_from(context, binding, record)
        if known is None and binding.aor:
            self._loose[key] = binding
        self._keep(name, usage)
        usage.resume()

    def taken(self, name: str) -> None:
        kept = self._kept[name]
        if isinstance(kept, Binding):
            del self._kept[name]
            self._granted.pop(kept, None)
            registration.withdraw(self._context, kept)
            if kept.usages:
                self._loose[kept.aor, kept.instance] = kept
            if self._context.signalling_paths is not None:
                self._context.signalling_paths.end(kept)
        else:
            self._let_go(kept, "another P-CSCF has taken it over")

    def _keep(self, name: str, usage: Usage) -> None:
        self._names[usage], self._kept[name] = name, usage
        self.store.put(name)

    def _rewrite(self, binding: Binding) -> None:
        name = _name_of(binding)
        if self._kept.get(name) is binding:
            self.store.put(name)

    def _let_go(self, usage: Usage, cause: str) -> None:
        """End it here alone: the store, the policy core and its two ends hear nothing."""
        del self._kept[self._names.pop(usage)]
        dialogs = list(usage.dialogs) if isinstance(usage, Call) else []
        if isinstance(usage, Call) and isinstance(usage.authoriser.session, Session):
            usage.authoriser.session.abandon()
        usage.end(cause)
        for dialog in dialogs:  # They must not linger, since the call may come back.
            self._context.dialogs.remove(dialog)

    def _restore_binding(self, name: str, record: BindingRecord) -> None:
        context = self._context
        binding = stored_usages.binding_from(context, record.ue)
        if name != _name_of(binding):
            raise ValueError("it is damaged: it holds another binding than its name says")
        if len(context.bindings) >= context.settings.max_registrations:
            raise ValueError(f"the limit of {context.settings.max_registrations} registrations is reached")
        binding.entitled = tuple(each.restored() for each in record.entitled)
        binding.granted = tuple(each.restored() for each in record.granted)
        if record.signalling is not None and context.policy is not None:  # The next REGISTER brings a new one.
            stored_sessions.check(context.policy, record.signalling)
            stored_sessions.restore(context.policy, record.signalling, None).release()
        binding.contact, binding.identities = record.contact, record.identities
        binding.service_route = record.service_route
        seconds = record.expires_at - context.timers.now()
        if seconds > 0:
            registration.bind(context, binding, seconds)
        else:
            self.store.delete(name)

    def _session_changed(self, owner: SessionOwner) -> None:
        if isinstance(owner, Call):
            self.usage_changed(owner)
        elif isinstance(owner, SignallingPath):
            self._rewrite(owner.binding)

    def _find_session(self, session_id: str, key: str, done: Callable[[], None]) -> bool:
        def wanted(record: Stored) -> bool:
            session = record.session if isinstance(record, CallRecord) else None
            return session is not None and secrets.compare_digest(ascii(session.callback_key), ascii(key))

        return self.store.find([stored_usages.session_alias(session_id)], wanted, lambda _: done())


def _name_of(binding: Binding) -> str:
    return f"pcscf:binding:{binding.aor} {binding.instance}"
