// Importing rxjs itself lazily would bundle the whole of it; importing this file takes one class.
import { Subject } from 'rxjs';

export function createSubject<Event>(): Subject<Event> {
  return new Subject<Event>();
}
