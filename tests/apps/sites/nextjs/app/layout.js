import Link from "next/link";
import "./site.css";

export default function Layout({ children }) {
  return (
    <html lang="en">
      <body>
        <nav>
          <Link href="/">Home</Link> <Link href="/about">About</Link>{" "}
          <Link href="/members">Members</Link>
        </nav>
        {children}
      </body>
    </html>
  );
}
